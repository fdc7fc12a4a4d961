"""Notices, on every call, that something which went into a hash has since changed.

The conditions are compiled into one expression, since a loop over them would cost several times
as much as the rest of a hit.
"""

from collections.abc import Callable, Mapping, Sized
from functools import lru_cache
from types import CellType, CodeType, MemberDescriptorType
from typing import Any

from .introspection import MISSING, read_slot

EXACT_LIMIT = 16
"""Dictionaries and lists up to this size are compared by identity, larger ones by equality."""


class Watch:
    """Reads values, and remembers the conditions under which they are still the same."""

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self.is_contextual = False
        self._conditions: dict[str, None] = {}
        self._names: dict[int, str] = {}
        self._objects: dict[str, object] = {}
        self._class_dicts: dict[type, Mapping[str, Any]] = {}

    def entry(self, mapping: Mapping[str, Any], key: str) -> Any:
        value = mapping.get(key, MISSING)
        self.holds(mapping, key, value)
        return value

    def holds(self, mapping: Mapping[str, Any], key: str, value: object) -> None:
        if value is MISSING:
            self._require("{1} not in {0}", mapping, key)
        elif isinstance(mapping, dict) and type(mapping) is not dict:  # it may have __missing__
            self._require("{}.get({}, {}) is {}", mapping, key, MISSING, value)
        else:
            self._require("{}[{}] is {}", mapping, key, value)

    def class_dict(self, cls: type) -> Mapping[str, Any]:
        """Return one live view per class, so that repeated conditions are recognised."""
        return self._class_dicts.setdefault(cls, cls.__dict__) if self.enabled else cls.__dict__

    def cell(self, cell: CellType) -> Any:
        value = _cell_contents(cell)
        if value is MISSING:
            self._require("{}({}) is {}", _cell_contents, cell, MISSING)
        else:
            self._require("{}.cell_contents is {}", cell, value)
        return value

    def slot(self, slot: MemberDescriptorType, owner: object) -> Any:
        value = read_slot(slot, owner)
        self._require("{}({}, {}) is {}", read_slot, slot, owner, value)
        return value

    def attribute(self, owner: object, name: str) -> Any:
        value = getattr(owner, name)
        self._require(f"{{}}.{name} is {{}}", owner, value)
        return value

    def contextual(self, function: Callable[[Any], object], argument: object) -> Any:
        """Read something that each thread or task has its own of."""
        self.is_contextual = True
        value = function(argument)
        self._require("{}({}) is {}", function, argument, value)
        return value

    def equal(self, function: Callable[[Any], object], argument: object) -> Any:
        value = function(argument)
        self._require("{}({}) == {}", function, argument, value)
        return value

    def size(self, container: Sized) -> None:
        self._require("len({}) == {}", container, len(container))

    def copy(self, container: Any) -> Any:
        """Return a copy of a plain dictionary, list or set."""
        copy = container.copy()
        if type(copy) is set or len(copy) > EXACT_LIMIT:
            self._require("{} == {}", container, copy)
            return copy
        if type(copy) is dict:
            self._require("[*{}] == {}", container, list(copy))
        else:
            self._require("len({}) == {}", container, len(copy))
        for key, value in copy.items() if type(copy) is dict else enumerate(copy):
            self._require("{}[{}] is {}", container, key, value)
        return copy

    def compile(self) -> Callable[[], bool]:
        """Return a function that tells whether all that was read is unchanged."""
        namespace: dict[str, Any] = dict(self._objects)
        # Each function gets its own copy of the code, for the interpreter to specialise.
        exec(_compile(" and ".join(self._conditions) or "True"), namespace)
        unchanged: Any = namespace["unchanged"]
        unchanged.__code__ = unchanged.__code__.replace()
        return unchanged  # type: ignore[no-any-return]

    def _require(self, condition: str, *operands: object) -> None:
        if self.enabled:
            self._conditions[condition.format(*map(self._name, operands))] = None

    def _name(self, operand: object) -> str:
        name = self._names.setdefault(id(operand), f"_{len(self._names)}")
        self._objects[name] = operand
        return name


UNWATCHED = Watch(enabled=False)


def _cell_contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


@lru_cache(maxsize=256)
def _compile(condition: str) -> CodeType:
    source = (
        "def unchanged():\n"
        f"    try: return True if {condition} else False\n"
        "    except Exception: return False"
    )
    return compile(source, "<txcache watch>", "exec")
