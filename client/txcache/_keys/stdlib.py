"""What distinguishes two values of each built-in and standard-library type.

Equality is not enough: `Decimal("1.0") == Decimal("1.00")`, but they print differently. Each
entry uses the listed class's own methods, which a subclass cannot override.
"""

import array
import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import ipaddress
import operator
import pathlib
import re
import time
import types
import typing
import uuid
import zoneinfo
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

Contents = Callable[[Any], Iterable[object]]


class NoStableValue(Exception):
    """This particular instance cannot be described, although others of its type can."""


def _fields(*names: str) -> Contents:
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda value: [getattr(value, name) for name in names]


def _dict(value: Any) -> Iterable[object]:
    return chain.from_iterable(dict.items(value))


def _zone(zone: zoneinfo.ZoneInfo) -> Iterable[object]:
    if zone.key is None:
        raise NoStableValue
    return (zone.key,)


def _member(member: enum.Enum) -> Iterable[object]:
    extras = {name: value for name, value in vars(member).items() if not name.startswith("_")}
    return member._name_, member._value_, extras


def _constructor_arguments(value: Any) -> Iterable[object]:
    return tuple(value.__reduce__()[:2])


_CLOCK = ("hour", "minute", "second", "microsecond", "fold", "tzinfo")

CONTENTS: dict[type, Contents] = {
    # The atoms are listed for the sake of their subclasses.
    int: lambda value: (int.__int__(value),),
    float: lambda value: (float.__float__(value),),
    complex: lambda value: (complex.__complex__(value),),
    str: lambda value: (str.__str__(value),),
    bytes: lambda value: (bytes.__bytes__(value),),
    tuple: tuple.__iter__,
    list: list.__iter__,
    set: set.__iter__,
    frozenset: frozenset.__iter__,
    dict: _dict,
    bytearray: lambda value: (bytes(memoryview(value)),),
    memoryview: lambda value: (value.format, value.shape, value.tobytes()),
    range: _fields("start", "stop", "step"),
    slice: _fields("start", "stop", "step"),
    types.EllipsisType: _fields(),
    types.NotImplementedType: _fields(),
    types.MappingProxyType: lambda value: chain.from_iterable(value.items()),
    types.SimpleNamespace: lambda value: _dict(vars(value)),
    array.array: lambda value: (value.typecode, array.array.tobytes(value)),
    collections.OrderedDict: lambda value: chain(*collections.OrderedDict.items(value)),
    collections.defaultdict: lambda value: (value.default_factory, *_dict(value)),
    collections.deque: lambda value: (value.maxlen, *collections.deque.__iter__(value)),
    datetime.date: _fields("year", "month", "day"),
    datetime.time: _fields(*_CLOCK),
    datetime.datetime: _fields("year", "month", "day", *_CLOCK),
    datetime.timedelta: _fields("days", "seconds", "microseconds"),
    datetime.timezone: lambda value: (value.utcoffset(None), value.tzname(None)),
    zoneinfo.ZoneInfo: _zone,
    time.struct_time: lambda value: (*value, value.tm_zone, value.tm_gmtoff),
    decimal.Decimal: lambda value: (decimal.Decimal.__str__(value).upper(),),
    decimal.Context: _fields("prec", "rounding", "Emin", "Emax", "capitals", "clamp"),
    fractions.Fraction: _fields("numerator", "denominator"),
    uuid.UUID: _fields("int"),
    re.Pattern: _fields("pattern", "flags"),
    enum.Enum: _member,
    functools.partial: _fields("func", "args", "keywords"),
    operator.attrgetter: _constructor_arguments,
    operator.itemgetter: _constructor_arguments,
    operator.methodcaller: _constructor_arguments,
    property: _fields("fget", "fset", "fdel"),
    classmethod: _fields("__func__"),
    staticmethod: _fields("__func__"),
    functools.cached_property: _fields("func"),
    type(functools.cache(len)): _fields("__wrapped__"),
    types.MethodType: _fields("__func__", "__self__"),
    types.MethodWrapperType: _fields("__name__", "__self__"),
    types.GenericAlias: _fields("__origin__", "__args__"),
    types.UnionType: _fields("__args__"),
    typing.ForwardRef: _fields("__forward_arg__"),
    typing.TypeVar: _fields("__name__", "__bound__", "__constraints__"),
    dataclasses.Field: _fields(
        "name", "type", "default", "default_factory", "init", "repr", "compare", "metadata"
    ),
    **dict.fromkeys(
        (
            types.ClassMethodDescriptorType,
            types.GetSetDescriptorType,
            types.MemberDescriptorType,
            types.MethodDescriptorType,
            types.WrapperDescriptorType,
        ),
        _fields("__objclass__", "__name__"),
    ),
    **dict.fromkeys(
        (
            pathlib.PurePath,
            ipaddress.IPv4Address,
            ipaddress.IPv4Interface,
            ipaddress.IPv4Network,
            ipaddress.IPv6Address,
            ipaddress.IPv6Interface,
            ipaddress.IPv6Network,
        ),
        lambda value: (str(value),),
    ),
}

UNORDERED = (set, frozenset)

MUTABLE = frozenset(
    {
        list,
        set,
        dict,
        bytearray,
        array.array,
        collections.OrderedDict,
        collections.defaultdict,
        collections.deque,
        types.MappingProxyType,
        types.SimpleNamespace,
        decimal.Context,
    }
)
