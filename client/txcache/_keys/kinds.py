"""Decides, once per class, how its instances become part of a key."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from types import FunctionType, MemberDescriptorType
from typing import Any, TypeVar

from .forms import ATOMS
from .introspection import (
    MISSING,
    class_attribute,
    instance_dict,
    is_native,
    library_of_class,
    read_slot,
    slots,
)
from .stdlib import CONTENTS

T = TypeVar("T")
Hook = Callable[[Any], object]

registrations: list[tuple[type, Hook]] = []
"""Only grows, so that its length tells whether a hash is older than a registration."""

# Bases that add no state of their own.
_NEUTRAL_MODULES = frozenset({"abc", "builtins", "collections.abc", "typing"})

# Library classes whose attributes are their value: (package or module, class or any).
_RECORDS = frozenset(
    {
        ("argparse", "Namespace"),
        ("collections", "ChainMap"),
        ("collections", "UserDict"),
        ("collections", "UserList"),
        ("collections", "UserString"),
        ("string", "Template"),
        ("typing", "_BaseGenericAlias"),
        ("typing", "_SpecialForm"),
        ("psycopg", "Binary"),
        ("psycopg", "Composable"),
        ("psycopg", "Multirange"),
        ("psycopg", "Range"),
        ("psycopg", "_JsonWrapper"),
        ("pydantic", "BaseModel"),
        ("pydantic", "_BaseUrl"),
        ("pydantic", "_SecretBase"),
    }
)


def register_key(cls: type[T], function: Callable[[T], object]) -> None:
    """Key instances of `cls` and its subclasses by what `function` returns for them.

    It must return a keyable value that holds everything a result may depend on. A class of your
    own can define `__txcache_key__(self)` instead.
    """
    if not isinstance(cls, type) or not callable(function):
        raise TypeError(f"register_key takes a class and a function, not {cls!r}, {function!r}")
    if cls in ATOMS or cls in (object, tuple, list, dict, set, frozenset):
        raise ValueError(f"the key of {cls.__name__} is fixed; register a subclass of it instead")
    registrations.append((cls, function))
    kind_of.cache_clear()


@dataclass(frozen=True, slots=True)
class Kind:
    hook: Hook | None
    base: type | None
    """The nearest class that is listed in `CONTENTS`."""
    slots: tuple[MemberDescriptorType, ...]
    has_attributes: bool
    """Instances may hold attributes that their contents leave out."""
    is_opaque: bool
    """Instances hold state in C that their contents leave out."""
    is_value: bool
    """Contents and attributes are the whole value, with no caches or resources among them."""
    is_token: bool
    """The class has no methods: an instance without attributes is nothing but its identity."""
    library: str | None

    def attributes(self, value: object) -> dict[str, Any]:
        if not self.has_attributes:
            return {}
        found = dict(instance_dict(value) or ())
        for slot in self.slots:
            if (held := read_slot(slot, value)) is not MISSING:
                found[f"<{slot.__name__}>"] = held
        return found


@lru_cache(maxsize=4096)
def kind_of(cls: type) -> Kind:
    mro = cls.__mro__
    is_enum = issubclass(cls, enum.Enum)
    base = enum.Enum if is_enum else next((c for c in mro if c in CONTENTS), None)
    added = [c for c in mro if c not in (base or object).__mro__]
    is_opaque = not is_enum and any(
        is_native(c) and c.__basicsize__ > object.__basicsize__ and c.__module__ != "typing"
        for c in added
    )
    is_record = (
        class_attribute(cls, "__dataclass_fields__") is not MISSING
        or class_attribute(cls, "__attrs_attrs__") is not MISSING
        or any(short_name(c) in _RECORDS for c in mro)
    )
    library = library_of_class(cls)
    is_own = library is None and all(
        c.__module__ in _NEUTRAL_MODULES or library_of_class(c) is None for c in mro
    )
    return Kind(
        hook=_hook(cls),
        base=base,
        slots=tuple(slots(added)),
        has_attributes=cls is not base and not is_enum,
        is_opaque=is_opaque,
        is_value=not is_opaque and (base is not None or is_record or is_own),
        is_token=cls is object or (is_own and not (base or is_record or _has_methods(cls))),
        library=library,
    )


def short_name(cls: type) -> tuple[str, str]:
    """Name a library class without importing it, and whichever submodule it moves to."""
    return str(cls.__module__).partition(".")[0], cls.__name__


def _has_methods(cls: type) -> bool:
    return any(
        name != "__init__" and type(member) in (FunctionType, property, classmethod, staticmethod)
        for base in cls.__mro__
        for name, member in base.__dict__.items()
    )


def _hook(cls: type) -> Hook | None:
    hooks = dict(registrations)
    for base in cls.__mro__:
        if base in hooks:
            return hooks[base]
        if "__txcache_key__" in base.__dict__:
            return _own_key
    return None


def _own_key(value: Any) -> object:
    return value.__txcache_key__()
