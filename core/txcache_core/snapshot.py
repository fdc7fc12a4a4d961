"""PostgreSQL's snapshots, as `pg_current_snapshot()` prints them."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Transaction ids here are the full 64 bits, so they never wrap."""

    xmin: int
    xmax: int
    running: frozenset[int]

    @classmethod
    def parse(cls, text: str) -> "Snapshot":
        xmin, xmax, running = text.split(":")
        return cls(int(xmin), int(xmax), frozenset(map(int, filter(None, running.split(",")))))

    def sees(self, committed_xid: int) -> bool:
        return committed_xid < self.xmax and committed_xid not in self.running

    @property
    def position(self) -> int:
        """How many transactions had ended. That set only grows, so its size orders snapshots."""
        return self.xmax - len(self.running)
