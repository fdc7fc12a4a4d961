"""Judges transactions by the writers' records and the clock, and by nothing of txcache's.

Each row has one writer, so a state of the database is a number of commits for each writer. A
writer's state `k` can have been current only from when it sent commit `k` until commit `k + 1`
was confirmed. A transaction is right if there is one instant, within its staleness, at which every
writer can have been in a state that gives all its results.

Where commits overlap, the clock allows either order, though the database had only one. So all the
transactions, and the states that writers saw for themselves, must also agree on the order.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from itertools import accumulate, permutations

from tests.consistency.records import Violation
from tests.consistency.workload import answer

DEFAULT_STALENESS = 1.0


def find_violations(logs, observations):
    writers = [_Writer(number, log.commits) for number, log in enumerate(logs)]
    violations = []
    bounds = [(None, state, state) for log in logs for state in log.witnessed]
    oldest_seen = {}
    for seen in sorted(observations, key=lambda seen: seen.began):
        if seen.error:
            continue
        if any(row[0] not in range(len(writers)) for rows in seen.results for row in rows):
            violations.append(Violation("torn", seen))
            continue
        floors = [0] * len(writers)
        if seen.after_commit:
            writer, commits = seen.after_commit
            floors[writer] = commits
        elif seen.after_reading:
            floors = oldest_seen.get(id(seen.after_reading), floors)

        staleness = DEFAULT_STALENESS if seen.plan.staleness is None else seen.plan.staleness
        allowed = (seen.began - staleness, seen.ended)
        matching = [writer.states_giving(seen) for writer in writers]
        caught_up = [
            states >> floor << floor for states, floor in zip(matching, floors, strict=True)
        ]
        if instants := _instants(writers, caught_up, allowed):
            oldest, newest = zip(
                *(w.extremes(s, instants) for w, s in zip(writers, caught_up, strict=True)),
                strict=True,
            )
            oldest_seen[id(seen)] = oldest
            bounds.append((seen, oldest, newest))
        elif _instants(writers, matching, allowed):
            violations.append(Violation("after", seen))
        elif _instants(writers, matching, (-math.inf, seen.ended)):
            violations.append(Violation("stale", seen))
        else:
            violations.append(Violation("torn", seen))
    return violations + [Violation("fork", seen) for seen in _forks(bounds, len(writers))]


class _Writer:
    """Sets of its states are bit masks."""

    def __init__(self, number, commits):
        self._number = number
        self._commits = commits
        self._from = [commit.sent for commit in commits]
        self._until = [commit.confirmed for commit in commits[1:]] + [math.inf]
        self._states_by_answer = {}

    def states_giving(self, seen):
        states = (1 << len(self._commits)) - 1
        for (kind, key, _), rows in zip(seen.plan.reads, seen.results, strict=True):
            if (kind, key) not in self._states_by_answer:
                by_answer = self._states_by_answer[kind, key] = defaultdict(int)
                for state, commit in enumerate(self._commits):
                    by_answer[answer(kind, key, commit.items)] |= 1 << state
            mine = tuple(sorted(row for row in rows if row[0] == self._number))
            states &= self._states_by_answer[kind, key].get(mine, 0)
        return states

    def periods(self, states):
        return [(self._from[first], self._until[last]) for first, last in _runs(states)]

    def extremes(self, states, instants):
        """Bounds on which of `states` it can have been in at one of the `instants`."""
        start, end = min(start for start, _ in instants), max(end for _, end in instants)
        first, beyond = bisect_left(self._until, start), bisect_left(self._from, end) + 1
        states &= (1 << beyond) - (1 << first)
        return (states & -states).bit_length() - 1, states.bit_length() - 1


def _runs(mask):
    """The first and last bit of each run of ones."""
    while mask:
        lowest = mask & -mask
        carried = mask + lowest
        yield lowest.bit_length() - 1, (carried & -carried).bit_length() - 2
        mask &= carried


def _instants(writers, states, allowed):
    """The periods, within `allowed`, when every writer can have been in one of its `states`."""
    common = [allowed]
    for writer, mask in zip(writers, states, strict=True):
        common = [
            (max(start, other_start), min(end, other_end))
            for start, end in writer.periods(mask)
            for other_start, other_end in common
            if start <= other_end and other_start <= end
        ]
    return common


def _forks(bounds, writer_count):
    """Transactions that are ahead of another on one writer and behind it on a second."""
    forked = {}
    for ahead, behind in permutations(range(writer_count), 2):
        others = sorted((newest[ahead], oldest[behind]) for _, oldest, newest in bounds)
        furthest = [0, *accumulate((reached for _, reached in others), max)]
        for seen, oldest, newest in bounds:
            if seen and furthest[bisect_left(others, (oldest[ahead],))] > newest[behind]:
                forked[id(seen)] = seen
    return forked.values()
