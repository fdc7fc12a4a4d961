"""Time, as txcache counts it: pin numbers, and the ticks between them."""

from dataclasses import dataclass
from typing import NamedTuple

#: The end of an interval that no write has closed yet.
OPEN = 2**62


class Interval(NamedTuple):
    """The pins from `first` to `last`, both included."""

    first: int
    last: int


@dataclass(frozen=True, slots=True)
class Tick:
    """The tags of all that pin `number` sees and the pin before it does not."""

    number: int
    writes: bytes
