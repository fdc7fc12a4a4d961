"""Model instances and querysets, on their way into and out of a cached call.

Both remember what they have loaded. A function that used such a memory would run no query, so its
result would depend on rows without a tag for them, and from another snapshot.
"""

import copy
import dataclasses
import pickle
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

from django.db.models import Model, QuerySet
from django.db.models.base import ModelState
from django.db.models.fields.files import FieldFile
from django.db.models.query import RawQuerySet
from django.utils import functional
from django.utils.functional import LazyObject, Promise, empty

from txcache._keys import UnkeyableArgument, register_key

ATOMS = frozenset({int, str, bytes, float, bool, type(None)})

_DEEPEST = 100
_DJANGOS_MEMOS = {
    "_prefetched_objects_cache",
    "_perm_cache",
    "_user_perm_cache",
    "_group_perm_cache",
}
_QUERYSET_STATE = frozenset({*vars(QuerySet()), "_django_version"})

#: For a queryset that has been an argument: its pickle after the last call, and the one in its key.
_definitions: "weakref.WeakKeyDictionary[Any, tuple[bytes, bytes]]" = weakref.WeakKeyDictionary()


def detached(value: Any) -> Any:
    """An argument as the function gets it: instances and querysets must load all else anew."""
    return _mapped(value, _detach)


def for_key(value: Any) -> Any:
    """Stands for `detached(value)` in a key."""
    return _mapped(value, _describe)


@contextmanager
def keeping_keys(arguments: Any) -> Iterator[None]:
    """Surrounds a call, whose queries fill caches in the expressions that they share with the
    caller's querysets. That must not count as a change to those."""
    keyed = []

    def note(value: Any) -> Any:
        if isinstance(queryset := _resolved(value), QuerySet) and queryset in _definitions:
            keyed.append((queryset, _definition_of(queryset)))
        return value

    _mapped(arguments, note)
    yield
    for queryset, definition in keyed:
        _definitions[queryset] = _pickled(queryset), definition


def evaluated(value: Any) -> Any:
    """Run the querysets in a result now, while their snapshot is still the current one."""
    return _mapped(value, _evaluate)


def _mapped(value: Any, change: Callable[[Any], Any], depth: int = _DEEPEST) -> Any:
    """Apply `change` throughout the built-in containers. Those it leaves alone are not copied."""
    cls = type(value)
    if cls in ATOMS or not depth:
        return value
    is_named_tuple = issubclass(cls, tuple) and hasattr(cls, "_make")
    if cls not in (list, tuple, dict) and not is_named_tuple:
        return change(value)
    old = value.values() if cls is dict else value
    new = [item if type(item) in ATOMS else _mapped(item, change, depth - 1) for item in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return value
    if cls is dict:
        return dict(zip(value, new, strict=True))
    return cls._make(new) if is_named_tuple else cls(new)


def _detach(value: Any) -> Any:
    value = _resolved(value)
    if isinstance(value, QuerySet):
        fresh = value.all()
        fresh._known_related_objects = {}
        return fresh
    if isinstance(value, Model):
        return _bare_copy(value)
    return value


def _describe(value: Any) -> Any:
    value = _resolved(value)
    if isinstance(value, QuerySet):
        # Only those that a copy keeps will reach the function.
        added = _added_attributes(value) and for_key(_added_attributes(value.all()))
        shape = type(value), value.model, value._iterable_class
        return QuerySet, *shape, _definition_of(value), _database_of(value), added
    return _detach(value)


def _definition_of(queryset: Any) -> bytes:
    pickled, known = _pickled(queryset), _definitions.get(queryset)
    if known is None or known[0] != pickled:
        known = _definitions[queryset] = pickled, pickled
    return known[1]


def _pickled(queryset: Any) -> bytes:
    parts = queryset.query, queryset._fields, queryset._prefetch_related_lookups
    return pickle.dumps((*parts, queryset._sticky_filter))


def _added_attributes(queryset: Any) -> dict[str, Any]:
    """What a subclass keeps beside the query, such as a language or a tenant."""
    return {name: held for name, held in vars(queryset).items() if name not in _QUERYSET_STATE}


def _database_of(queryset: Any) -> Any:
    """A related manager's queryset names none, and leaves it to its instance and the routers."""
    return queryset.db if queryset._hints else queryset._db


def _resolved(value: Any) -> Any:
    """What a lazy object such as `request.user`, or a lazy translation, stands for."""
    if issubclass(type(value), LazyObject):
        if value._wrapped is empty:
            value._setup()
        return _resolved(value._wrapped)
    if isinstance(value, Promise):
        return value._proxy____cast()
    return value


def _bare_copy(instance: Any) -> Any:
    for name, related in instance._state.fields_cache.items():
        if related is not None and related._state.adding:
            raise UnkeyableArgument(
                f"A {type(instance).__name__} whose {name} is unsaved cannot be passed to a cached"
                " call, which reads relations from the database. Save it first."
            )
    cls: Any = type(instance)
    fields, memos = _attributes_of(cls)
    bare = cls.__new__(cls)
    for name, value in vars(instance).items():
        if name in fields:
            vars(bare)[name] = value.name if isinstance(value, FieldFile) else value
        elif name == "_state":
            bare._state = ModelState()
            bare._state.db, bare._state.adding = value.db, value.adding
        elif name not in memos:
            vars(bare)[name] = value
    return bare


@lru_cache(maxsize=1024)
def _attributes_of(model: Any) -> tuple[set[str], set[str]]:
    """The names of a model's fields, and of what else it remembers having loaded."""
    memos = {
        name
        for cls in model.__mro__
        for name, member in vars(cls).items()
        if isinstance(member, cached_property | functional.cached_property)
    }
    return {field.attname for field in model._meta.concrete_fields}, memos | _DJANGOS_MEMOS


def _evaluate(value: Any) -> Any:
    cls = type(value)
    if issubclass(cls, QuerySet):
        if value._result_cache is None:
            value = value._chain()  # It may be a global, which must not keep these rows.
        value._fetch_all()
    elif issubclass(cls, RawQuerySet):
        value._fetch_all()
        value.query.cursor = None
    elif dataclasses.is_dataclass(cls):
        original = value
        for field in dataclasses.fields(cls):
            held = getattr(original, field.name, None)
            if isinstance(held, QuerySet | RawQuerySet | list | tuple | dict) and (
                (ready := evaluated(held)) is not held
            ):
                value = copy.copy(original) if value is original else value
                object.__setattr__(value, field.name, ready)
    return value


def _contents(value: Any, seen: tuple[int, ...] = ()) -> Any:
    """An instance or queryset with all that it has loaded.

    One in a global, a closure or another object cannot be swapped for a bare copy. Its rows are
    then an input like any other, and a call that makes it load more is not stored.
    """
    if isinstance(value, FieldFile):
        return FieldFile, value.name
    if not issubclass(type(value), Model | QuerySet | RawQuerySet):
        return value
    if id(value) in seen:
        return Model, seen.index(id(value))
    if isinstance(value, Model):
        state = value._state
        loaded = {**vars(value), "_state": (state.db, state.adding, state.fields_cache)}
    elif isinstance(value, QuerySet):
        loaded = {
            "query": (value.model, value.query, value._fields, value._iterable_class),
            "options": (_database_of(value), value._sticky_filter, _added_attributes(value)),
            "prefetch": value._prefetch_related_lookups,
            "rows": value._result_cache,
            "related": list(value._known_related_objects.values()),
        }
    else:
        loaded = {
            "query": (value.model, value.raw_query, value.params, value.translations),
            "options": _database_of(value),
            "prefetch": value._prefetch_related_lookups,
            "rows": value._result_cache,
        }
    return type(value), _frozen(loaded, (*seen, id(value)))


def _frozen(value: Any, seen: tuple[int, ...]) -> Any:
    """A copy that stays as it is, so that a later one can be compared with it."""
    cls = type(value)
    if cls in ATOMS:
        return value
    if cls is dict:
        return "dict", *(_frozen(item, seen) for pair in value.items() for item in pair)
    if cls is list or cls is tuple:
        return cls.__name__, *(_frozen(item, seen) for item in value)
    return _contents(value, seen)


for _cls in (Model, QuerySet, RawQuerySet):
    register_key(_cls, _contents)
