"""What the processes of a run write down. Times are `time.monotonic()`, which they all share."""

import math
from dataclasses import dataclass, field

from tests.consistency.workload import Item, Plan


@dataclass
class Commit:
    """It became visible at some instant from `sent` to `confirmed`."""

    #: All of its writer's rows once it is in, sorted.
    items: tuple[Item, ...]
    sent: float
    confirmed: float = math.inf


@dataclass
class WriterLog:
    #: The first stands for the empty table.
    commits: list[Commit] = field(default_factory=lambda: [Commit((), -math.inf, -math.inf)])
    #: States that it saw in the database itself, as each writer's number of commits.
    witnessed: list[tuple[int, ...]] = field(default_factory=list)
    rollbacks: int = 0
    #: Commits that failed in such a way that only the database could tell their outcome.
    unknown_outcomes: int = 0


@dataclass
class Observation:
    """One read-only transaction."""

    plan: Plan
    began: float
    ended: float = math.inf
    #: The rows of each read. Empty if the transaction failed.
    results: tuple = ()
    #: The name of the exception's class, and its text.
    error: str | None = None
    message: str = ""
    hits: int = 0
    misses: int = 0
    #: Where `plan.after` came from: (writer, number of commits), or an earlier transaction.
    after_commit: tuple[int, int] | None = None
    after_reading: "Observation | None" = field(default=None, repr=False)

    @property
    def duration(self):
        return self.ended - self.began


@dataclass
class Violation:
    #: "torn": no state has all its results. "stale": only states older than it allowed have.
    #: "after": only states before its `after=` have. "fork": it contradicts the order in which
    #: another transaction saw two commits.
    kind: str
    observation: Observation
