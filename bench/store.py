"""Whether the store slows down as it fills."""

import gc
import hashlib
import random
import time
from functools import partial

from bench.harness import interleave, medians
from bench.report import Run, Table, Targets, spread
from txcache_core import tags
from txcache_core.store import Store
from txcache_core.timeline import Interval, Tick

TABLE = 16384
OPERATIONS = 5000


class Filled:
    def __init__(self, entries: int) -> None:
        self._entries = entries
        self._chance = random.Random(entries)
        self._store = Store(1, 2**34)
        for number in range(entries):
            self._put(number)

    def lookup(self) -> float:
        keys = [_key(number) for number in self._sample()]
        lookup, pin = self._store.lookup, self._store.applied
        started = time.perf_counter()
        found = [lookup(key, pin, pin) for key in keys]
        seconds = time.perf_counter() - started
        assert all(found)
        return seconds / OPERATIONS

    def invalidate(self) -> float:
        store, numbers = self._store, self._sample()
        tick = Tick(store.applied + 1, tags.pack((_tag(n), tags.ALL, tags.ALL) for n in numbers))
        before, started = store.invalidations, time.perf_counter()
        list(store.apply(tick))
        seconds = time.perf_counter() - started
        assert store.invalidations - before == OPERATIONS
        list(store.release(tick.number))
        for number in numbers:
            self._put(number)
        return seconds / OPERATIONS

    def _sample(self) -> list[int]:
        return self._chance.sample(range(self._entries), OPERATIONS)

    def _put(self, number: int) -> None:
        reads = tags.pack([(_tag(number), 7, 0), (tags.wide_tag(TABLE), 3, 0)])
        pin = self._store.applied
        self._store.put(_key(number), bytes(100), reads, Interval(pin, pin))


def _key(number: int) -> bytes:
    return hashlib.sha256(number.to_bytes(4)).digest()


def _tag(number: int) -> int:
    return TABLE << 32 | (number + 2) * 2654435761 % 2**32


def measure(run: Run) -> list[Table]:
    sizes = (20_000, 200_000) if run.quick else (100_000, 1_000_000)
    table = Table(["ns for each", *(f"{size:,} entries" for size in sizes)])
    targets = Targets()
    gc.disable()  # A node runs no full collections either.
    try:
        run.progress("filling", 0)
        stores = {str(size): Filled(size) for size in sizes}
        for name, operation in (("Look-up", Filled.lookup), ("Invalidated tag", Filled.invalidate)):
            turns = {size: partial(operation, store) for size, store in stores.items()}
            figures = interleave(turns, 15, run.progress)
            table.add(name, *(spread([s * 1e9 for s in each]) for each in figures.values()))
            small, large = medians(figures).values()
            targets.at_most(f"{name}, with ten times the entries", 1.5, large / small)
    finally:
        gc.enable()
    return [table, targets]
