"""Follows a reference such as `config.limits["page"]` to the value that the code will find.

Only what is reached goes into the key. Where a step cannot be taken without running code, the
walk stops, and the object reached so far counts as a whole.
"""

import importlib.util
import sys
import threading
from collections import Counter, OrderedDict, defaultdict, deque
from contextlib import suppress
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

from .bytecode import Import, analyse
from .forms import ATOMS
from .introspection import (
    MISSING,
    class_attribute,
    instance_dict,
    is_a,
    is_descriptor,
    library_of_class,
)
from .kinds import kind_of
from .libraries import is_context_local, is_django_settings
from .provenance import library_named, library_of
from .references import Item, Path, Reference, Step
from .watch import Watch

_STOP: Any = object()
_PLAIN_DATA = ATOMS | {tuple, list, set, dict, Counter, OrderedDict, defaultdict, deque}


class Method(NamedTuple):
    """An application's method, of whose receiver only the attributes that it uses count."""

    function: FunctionType
    receiver: object


class LibraryImport(NamedTuple):
    """A library that a function imports itself. It counts the same before and after loading."""

    library: str


class Found(NamedTuple):
    value: Any
    steps: int
    """How much of the path was followed."""
    owner: object
    """What the last step was taken from."""


def find_root(function: FunctionType, reference: Reference, watch: Watch) -> Any:
    """Return the global, closure value or module that a reference starts from."""
    name = reference.name
    if reference.scope == "cell":
        cells = function.__closure__ or ()
        return watch.cell(cells[function.__code__.co_freevars.index(name)])
    if reference.scope == "import":
        return _imported(function, name, watch)
    value = watch.entry(function.__globals__, name)
    if value is MISSING:
        builtins = getattr(function, "__builtins__", {})
        value = builtins.get(name, MISSING)
        if type(value) not in (BuiltinFunctionType, type):
            watch.holds(builtins, name, value)
    return value


def follow(value: object, path: Path, watch: Watch) -> Found:
    owner: object = None
    for steps, step in enumerate(path):
        reached = _step(value, step, watch)
        if reached is _STOP:
            return Found(value, steps, owner)
        owner, value = value, reached
    return Found(value, len(path), owner)


def is_plain_target(found: Found, path: Path) -> bool:
    """Tell whether writing at the end of a path runs none of the application's code."""
    cls = type(found.value)
    match path[found.steps :]:
        case ():
            return cls in _PLAIN_DATA
        case (Item(),):  # an entry that does not exist yet
            return cls in _PLAIN_DATA
        case (str(name),) if instance_dict(found.value) is not None:  # likewise an attribute
            special = (class_attribute(cls, n) for n in ("__setattr__", "__getattr__"))
            return (
                class_attribute(cls, name) is MISSING
                and FunctionType not in map(type, special)
                and name not in (instance_dict(found.value) or ())
            )
    return False


def as_method(function: object, receiver: object) -> Method | None:
    """Return None unless every use that the function makes of its receiver can be seen."""
    if (
        type(function) is FunctionType
        and library_of(function.__globals__) is None
        and analyse(function.__code__).receiver_uses is not None
    ):
        return Method(function, receiver)
    return None


def run_imports(function: FunctionType, imports: tuple[Import, ...]) -> None:
    """Load the application modules that a call is about to import, so that they can be hashed."""
    for module, names, level in imports:
        with suppress(Exception):  # the call itself will report it
            if level or library_named(module) is None:
                __import__(module, function.__globals__, None, names or (), level)


def _imported(function: FunctionType, name: str, watch: Watch) -> object:
    try:
        name = importlib.util.resolve_name(name, function.__globals__.get("__package__"))
    except ImportError:
        return MISSING
    library = library_named(name)
    if library is not None and name != "django.conf":
        return LibraryImport(library)
    return watch.entry(sys.modules, name)


def _step(value: Any, step: Step, watch: Watch) -> Any:
    cls: type = type(value)
    if value is MISSING or cls in (Method, LibraryImport) or kind_of(cls).hook:
        return _STOP
    if isinstance(step, Item):
        plain = class_attribute(cls, "__getitem__") is dict.__dict__["__getitem__"]
        if plain and class_attribute(cls, "get") is dict.__dict__["get"] and step.key in value:
            return watch.entry(value, step.key)
        return _STOP
    if cls is ModuleType:
        return _module_attribute(value, step, watch)
    if cls is FunctionType:
        return _function_attribute(value, step, watch)
    if issubclass(cls, type):
        return _STOP if library_of_class(value) else _member(value, step, None, watch)
    if is_django_settings(value):
        return _setting(value, step, watch)
    return _instance_attribute(value, step, watch)


def _module_attribute(module: ModuleType, name: str, watch: Watch) -> Any:
    namespace = module.__dict__
    is_lazy = "__getattr__" in namespace
    value = namespace.get(name, MISSING)
    if library_of(namespace) is not None:
        # What a library loads on demand, or keeps in its tables, depends on the process's past.
        if is_a(value, (dict, list, set)) or (is_lazy and not is_django_settings(value)):
            return _STOP
    elif value is MISSING and (is_lazy or name.startswith("__")):
        return _STOP
    return watch.entry(namespace, name)


def _function_attribute(function: FunctionType, name: str, watch: Watch) -> Any:
    if name in ("__name__", "__doc__", "__module__"):
        return watch.attribute(function, name)
    value = watch.entry(function.__dict__, name)
    return _STOP if value is MISSING or callable(value) else value


def _setting(settings: object, name: str, watch: Watch) -> Any:
    """Read a Django setting without configuring Django, through any `override_settings`."""
    if not name.isupper():
        return _STOP
    layer = watch.entry(instance_dict(settings) or {}, "_wrapped")
    while (values := instance_dict(layer)) is not None:
        if (value := watch.entry(values, name)) is not MISSING:
            return value
        layer = values.get("default_settings")
    return MISSING


def _instance_attribute(value: object, name: str, watch: Watch) -> Any:
    cls: type = type(value)
    if type(class_attribute(cls, "__getattribute__")) is FunctionType:
        return _STOP
    declared = class_attribute(cls, name)
    if declared is MISSING and is_context_local(cls):
        return watch.contextual(lambda local: getattr(local, name, MISSING), value)
    is_library = kind_of(cls).library is not None
    if type(declared) is MemberDescriptorType and not is_library:
        held = watch.slot(declared, value)
        return _STOP if held is MISSING else held
    if class_attribute(type(declared), "__set__") is MISSING:
        is_local = issubclass(cls, threading.local)
        attributes = watch.contextual(vars, value) if is_local else instance_dict(value)
        may_be_lazy = declared is not MISSING or class_attribute(cls, "__getattr__") is not MISSING
        if is_library and may_be_lazy:
            return _STOP
        if attributes is not None and (held := watch.entry(attributes, name)) is not MISSING:
            return held
    return _STOP if is_library else _member(cls, name, value, watch)


def _member(cls: type, name: str, instance: object, watch: Watch) -> Any:
    """Look a name up in an application's class, for an instance or (None) the class itself."""
    if instance is None and name != "__doc__" and class_attribute(type(cls), name) is not MISSING:
        return _STOP
    for base in cls.__mro__[:-1]:
        if name in base.__dict__ and library_of_class(base):
            break
        member = watch.entry(watch.class_dict(base), name)
        if member is MISSING:
            continue
        if type(member) is staticmethod:
            return member.__func__
        if type(member) is classmethod:
            return as_method(member.__func__, cls) or _STOP
        if type(member) is FunctionType:
            return member if instance is None else as_method(member, instance) or _STOP
        if type(member) is property and instance is not None and member.fset is None:
            return as_method(member.fget, instance) or _STOP
        return _STOP if is_descriptor(member) else member
    return _STOP
