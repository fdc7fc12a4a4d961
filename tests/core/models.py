"""Slow and obvious stand-ins for the database and the store."""

from dataclasses import dataclass

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from txcache_core import tags
from txcache_core.timeline import OPEN, Interval, Tick

quick = settings(
    derandomize=True,
    deadline=None,
    max_examples=100,
    stateful_step_count=40,
    suppress_health_check=list(HealthCheck),
)

START = 5
_A, _B, _C = (tags.wide_tag(7) + n for n in (1, 2, 3))

#: What each key's function reads. They differ in tags, in columns and in signatures.
READS = {
    b"a": [(_A, 0b011, 0)],
    b"a, other column": [(_A, 0b101, 0)],
    b"b, signed": [(_B, 0b011, 0b11)],
    b"a and c": [(_A, 0b011, 0), (_C, 0b111, 0), (_A, 0b011, 0)],
    b"nothing": [],
}
keys = st.sampled_from(list(READS))

_some_writes = st.lists(
    st.sampled_from(
        [
            *((_A, columns, tags.ALL) for columns in (0b010, 0b100, tags.ALL)),
            *((_B, tags.ALL, signature) for signature in (0b01, 0b111)),
            *((_C, columns, 0) for columns in (0b010, 0b1000)),
            (0, tags.ALL, tags.ALL),
        ]
    ),
    max_size=2,
)
#: A database's whole life: the writes of each tick, repeating for ever.
lives = st.lists(st.one_of(st.just([]), _some_writes), min_size=4, max_size=12)


def any_hit(writes, reads):
    return any(
        written == read and changed & used and not required & ~present
        for written, changed, present in writes
        for read, used, required in [*reads, (0, 1, 0)]
    )


class Database:
    """Every write that hits a function's reads changes its value."""

    def __init__(self, life):
        self._life = life

    def tick(self, number):
        return Tick(number, tags.pack(self._writes(number)))

    def changes(self, key, number):
        return any_hit(self._writes(number), READS[key])

    def value(self, key, pin):
        changed_at = next((n for n in range(pin, 0, -1) if self.changes(key, n)), 0)
        return b"%s since %d" % (key, changed_at)

    def is_right(self, key, value, interval):
        first, last = interval
        return first <= last and all(self.value(key, p) == value for p in range(first, last + 1))

    def known(self, key, pin, back):
        """What a client that computed at `pin` could vouch for, reaching up to `back` pins back."""
        first = pin
        while first > max(1, pin - back) and not self.changes(key, first):
            first -= 1
        return Interval(first, pin)

    def _writes(self, number):
        return self._life[number % len(self._life)]


@dataclass
class _Entry:
    key: bytes
    value: bytes
    first: int
    last: int
    is_open: bool


class ListStore:
    """The store with no index and no byte limit. It goes pin by pin and entry by entry."""

    def __init__(self, database):
        self.entries = []
        self._database = database
        self._applied = START
        self._remembered = []
        self._oldest_pin = 0

    def put(self, key, value, known):
        first, last = known
        while first in self._remembered and not self._database.changes(key, first):
            first -= 1
        while last + 1 in self._remembered and not self._database.changes(key, last + 1):
            last += 1
        new = _Entry(key, value, first, last, is_open=last >= self._applied)
        if _reach(new) >= self._oldest_pin:
            self.entries = [
                old
                for old in self.entries
                if old.key != key or _reach(old) < new.first or _reach(new) < old.first
            ] + [new]

    def apply(self, number):
        if number <= self._applied:
            return
        follows = number == self._applied + 1
        for entry in self.entries:
            if entry.is_open and entry.last < number:
                if follows and not self._database.changes(entry.key, number):
                    entry.last = number
                else:
                    entry.is_open = False
        self._remembered = [*self._remembered, number] if follows else []
        self._applied = number

    def release(self, oldest_pin):
        self._oldest_pin = oldest_pin
        self._remembered = [number for number in self._remembered if number > oldest_pin]
        self.entries = [entry for entry in self.entries if _reach(entry) >= oldest_pin]

    def lookup(self, key, first, last):
        found = [e for e in self.entries if e.key == key and e.first <= last and first <= e.last]
        newest = max(found, key=lambda entry: entry.first, default=None)
        return newest and (newest.value, Interval(newest.first, newest.last))


def _reach(entry):
    return OPEN if entry.is_open else entry.last


def finish(work):
    for _ in work:
        pass
