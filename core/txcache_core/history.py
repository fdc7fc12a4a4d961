"""The recent ticks, indexed by tag, from which validity intervals are worked out.

Every process files every tag that is written, and few are ever looked up. So a tick stays packed,
and each of its records only notes the place of the one before it with the same tag.
"""

from array import array

from txcache_core import tags
from txcache_core.timeline import OPEN, Interval, Tick

# Measured on CPython 3.11, with the allocator's slack.
_BYTES_PER_TICK = 300
_BYTES_PER_RECORD = 210

#: A record's place is its tick's number, then this many bits of its index in the tick.
_INDEX_BITS = 24
_INDEX_MASK = 2**_INDEX_BITS - 1


class History:
    """Every tick after `base`, up to `latest`."""

    def __init__(self, start: int, max_bytes: int) -> None:
        self.base = self.latest = start
        self.size = 0
        self.max_bytes = max_bytes
        self._ticks: dict[int, tuple[bytes, array[int]]] = {}  # writes, and the places before them
        self._newest_place: dict[int, int] = {}  # by tag

    def append(self, tick: Tick) -> None:
        if tick.number != self.latest + 1:
            self._ticks.clear()
            self._newest_place.clear()
            self.size = 0
            self.base = self.latest = tick.number
            return
        self.latest = tick.number
        newest, before = self._newest_place, array("Q")
        for place, tag in enumerate(tags.tags_in(tick.writes), tick.number << _INDEX_BITS):
            before.append(newest.get(tag, 0))
            newest[tag] = place
        self._ticks[tick.number] = (tick.writes, before)
        self.size += _size_of(tick.writes)
        while self.size > self.max_bytes:
            self._forget_oldest()

    def forget_through(self, number: int) -> None:
        while self._ticks and self.base < number:
            self._forget_oldest()

    def widen(self, known: Interval, reads: bytes) -> Interval:
        """Stretch an interval both ways, as far as no tick is known to hit `reads`."""
        first = self.base if self.base <= known.first <= self.latest else known.first
        last = OPEN if known.last >= self.base else known.last
        for tag, used, required in tags.unpack(reads):
            place = self._newest_place.get(tag, 0)
            while (number := place >> _INDEX_BITS) > first and number > self.base:
                writes, before = self._ticks[number]
                _, changed, present = tags.record_at(writes, place & _INDEX_MASK)
                if tags.hits(changed, present, used, required):
                    if number > known.last:
                        last = min(last, number - 1)
                    elif number <= known.first:
                        first = number
                place = before[place & _INDEX_MASK]
        return Interval(first, last)

    def _forget_oldest(self) -> None:
        self.base += 1
        writes, _ = self._ticks.pop(self.base)
        self.size -= _size_of(writes)
        newest = self._newest_place
        for place, tag in enumerate(tags.tags_in(writes), self.base << _INDEX_BITS):
            if newest[tag] == place:
                del newest[tag]


def _size_of(writes: bytes) -> int:
    return _BYTES_PER_TICK + len(writes) // tags.RECORD_SIZE * _BYTES_PER_RECORD
