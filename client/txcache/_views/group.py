"""The instances of one view under one plan, and the ticks that have touched its tables.

Pure bookkeeping. The registry's lock guards all of it.
"""

from bisect import bisect_right
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import reduce
from operator import itemgetter

from txcache._views.changes import Changes
from txcache._views.plan import Plan
from txcache._views.polling import Delta, Parameters
from txcache._views.rows import Patch, Rows
from txcache_core import tags
from txcache_core.timeline import Interval

#: Past this many changed rows since the last poll, it counts as a bulk write.
_MAX_CHANGED_ROWS = 5000
#: An instance that has not been read for this many polls is not worth its upkeep.
_MAX_PENDING = 256
#: Nor is one whose patches hold on to this many keys of changed rows.
_MAX_PENDING_KEYS = 20_000
_BYTES_PER_INSTANCE = 1500


@dataclass(eq=False)
class Instance:
    group: "Group"
    parameters: Parameters
    #: With the pending patches applied, these are the result at `pin`.
    rows: Rows
    pin: int
    #: The catalog objects that computing it used.
    reads: bytes
    pending: list[Patch] = field(default_factory=list)
    pending_rows: int = 0
    pending_keys: int = 0
    publish_after: float = 0.0
    #: What the registry has counted for it.
    size: int = 0

    def measure(self) -> int:
        pending = self.pending_rows * self.group.bytes_per_row + 80 * len(self.pending)
        return _BYTES_PER_INSTANCE + self.rows.size + pending


class Group:
    def __init__(self, plan: Plan, era: str, pin: int) -> None:
        self.plan = plan
        self.era = era
        self.instances: dict[Parameters, Instance] = {}
        #: All that happened to its tables between these two pins is in `_touches`.
        self.floor = self.seen = pin
        #: Set once a tick could not be followed row by row. `seen` then stays before it.
        self.ended = False
        self.poll: Future[None] | None = None
        self.bytes_per_row = 0
        self._touches: list[tuple[int, list[list[bytes]]]] = []  # tick, keys by source
        self._changed_rows = 0
        self._tables = frozenset().union(*(source.relations for source in plan.sources))
        #: Any write to its tables hits these.
        self.reads = tags.pack(
            [(tags.rows_tag(relation), tags.ALL, 0) for relation in self._tables]
            + [(tags.wide_tag(relation), tags.ALL, 0) for relation in plan.relations]
        )

    def note(self, changes: Changes) -> None:
        if self.ended or changes.number <= self.seen:
            return
        self.ended = (
            changes.number > self.seen + 1
            or tags.CATALOG in changes.upset
            or not changes.upset.isdisjoint(self.plan.relations)
            or not (changes.touched.isdisjoint(self._tables) or self._note_rows(changes))
        )
        if not self.ended:
            self.seen = changes.number

    def validity(self, pin: int) -> Interval | None:
        """The pins at which a result is the same as at `pin`, as no tick between touches it."""
        if not self.floor <= pin <= self.seen:
            return None
        at = bisect_right(self._touches, pin, key=itemgetter(0))
        first = self._touches[at - 1][0] if at else self.floor
        return Interval(first, self._touches[at][0] - 1 if at < len(self._touches) else self.seen)

    def work_for(self, pin: int) -> tuple[list[set[bytes]], list[Instance]]:
        """The changed keys and the instances that a poll at `pin` must cover."""
        touches = self._touches[: bisect_right(self._touches, pin, key=itemgetter(0))]
        if not touches:
            return [], []
        keys = [set().union(*each) for each in zip(*(keys for _, keys in touches), strict=True)]
        behind = range(self.floor, touches[-1][0])
        return keys, [instance for instance in self.instances.values() if instance.pin in behind]

    def advance(self, pin: int, polled: Sequence[Instance], delta: Delta) -> list[Instance]:
        """Take in a poll at `pin`. Returns the instances that can no longer be kept up."""
        if pin > self.seen:
            return []  # The group was ended meanwhile.
        nothing_added = Patch(delta.changed, ())
        key_count = nothing_added.key_count
        for index, instance in enumerate(polled):
            added = delta.added.get(index)
            instance.pending.append(Patch(delta.changed, added) if added else nothing_added)
            instance.pending_rows += len(added or ())
            instance.pending_keys += key_count
            instance.pin = pin
        self.bytes_per_row = max(self.bytes_per_row, delta.bytes_per_row)
        done = bisect_right(self._touches, pin, key=itemgetter(0))
        self.floor = self._touches[done - 1][0]
        del self._touches[:done]
        self._changed_rows = sum(len(each) for _, keys in self._touches for each in keys)
        return [
            instance
            for instance in self.instances.values()
            if instance.pin < self.floor
            or len(instance.pending) > _MAX_PENDING
            or instance.pending_keys > _MAX_PENDING_KEYS
        ]

    def _note_rows(self, changes: Changes) -> bool:
        by_source = []
        for source in self.plan.sources:
            keys = []
            for relation in source.relations & changes.touched:
                if (listed := changes.keys_of(relation)) is None:
                    return False
                keys += listed
            by_source.append(keys)
            self._changed_rows += len(keys)
        if self._changed_rows > _MAX_CHANGED_ROWS:
            return False
        self._touches.append((changes.number, by_source))
        return True


def combined(patches: Sequence[Patch]) -> Patch:
    """From the last back, so that each patch's rows are checked once against all later changes."""
    return reduce(lambda later, earlier: earlier.then(later), reversed(patches))
