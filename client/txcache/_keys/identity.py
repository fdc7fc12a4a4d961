"""Names for objects that have no value to hash."""

import os
import weakref
from collections.abc import Callable, Hashable

# Not every object can be weakly referenced. Forgetting one only costs a miss.
_MOST_REMEMBERED = 4096

_tokens: dict[int, tuple[Callable[[], object], bytes]] = {}
_first_seen: dict[Hashable, bytes] = {}


def token(value: object) -> bytes:
    """Return a name that no other object has, in any process. Addresses would be reused."""
    known = _tokens.get(id(value))
    if known is None or known[0]() is not value:
        if len(_tokens) >= _MOST_REMEMBERED:
            _forget_some()
        try:
            reference: Callable[[], object] = weakref.ref(value)
        except TypeError:
            reference = lambda: value  # noqa: E731
        known = _tokens[id(value)] = reference, os.urandom(16)
    return known[1]


def is_first_at(place: Hashable, value: object) -> bool:
    """Tell whether `value` is the first object that this process has found at `place`."""
    return _first_seen.setdefault(place, token(value)) == token(value)


def _forget_some() -> None:
    """Forget the dead, and every newer object beyond half the limit.

    The oldest stay because they are the long-lived ones, held by modules.
    """
    kept = 0
    for address, (reference, _) in _tokens.copy().items():
        if kept < _MOST_REMEMBERED // 2 and reference() is not None:
            kept += 1
        else:
            _tokens.pop(address, None)
