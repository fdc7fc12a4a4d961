"""The recent ticks, indexed by tag, from which validity intervals are worked out."""

from collections import deque

from txcache_core import tags
from txcache_core.timeline import OPEN, Interval, Tick

# Measured on CPython 3.11, with the allocator's slack.
_BYTES_PER_TICK = 160
_BYTES_PER_RECORD = 380


class History:
    """Every tick after `base`, up to `latest`."""

    def __init__(self, start: int, max_bytes: int) -> None:
        self.base = self.latest = start
        self.size = 0
        self.max_bytes = max_bytes
        self._ticks: deque[Tick] = deque()
        self._writes: dict[int, list[tuple[int, int, int]]] = {}  # oldest first

    def append(self, tick: Tick) -> None:
        if tick.number != self.latest + 1:
            self._ticks.clear()
            self._writes.clear()
            self.size = 0
            self.base = self.latest = tick.number
            return
        self.latest = number = tick.number
        self._ticks.append(tick)
        self.size += _size_of(tick)
        for tag, columns, signature in tags.unpack(tick.writes):
            self._writes.setdefault(tag, []).append((number, columns, signature))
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
            for number, changed, present in reversed(self._writes.get(tag, ())):
                if number <= first:
                    break
                if tags.hits(changed, present, used, required):
                    if number > known.last:
                        last = min(last, number - 1)
                    elif number <= known.first:
                        first = number
        return Interval(first, last)

    def _forget_oldest(self) -> None:
        tick = self._ticks.popleft()
        self.base = tick.number
        self.size -= _size_of(tick)
        for tag, _, _ in tags.unpack(tick.writes):
            writes = self._writes[tag]
            del writes[0]
            if not writes:
                del self._writes[tag]


def _size_of(tick: Tick) -> int:
    return _BYTES_PER_TICK + len(tick.writes) // tags.RECORD_SIZE * _BYTES_PER_RECORD
