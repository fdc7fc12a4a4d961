"""Memory that the processes of a run share.

Each cell has one writer, so there is no lock for a frozen process to hold.
"""

import os
import time

_TIMESTAMPS_KEPT = 256


class Board:
    def __init__(self, context, writers, readers, max_seconds):
        self.commits = context.RawArray("q", writers)
        self.transactions = context.RawArray("q", readers)
        self.hits = context.RawArray("q", readers)
        self.errors = context.RawArray("q", readers)
        self.stopped = context.RawValue("b")
        self.tables_made_at = context.RawValue("d")
        self._deadline = time.monotonic() + max_seconds
        self._parent = os.getpid()
        self._published = context.RawValue("q")
        self._timestamps = [context.RawArray("c", 64) for _ in range(_TIMESTAMPS_KEPT)]

    @property
    def expired(self):
        return time.monotonic() > self._deadline

    @property
    def running(self):
        """For the children, which also stop if their parent is gone."""
        orphaned = os.getppid() != self._parent
        return not (self.stopped.value or orphaned or self.expired)

    def publish(self, commits, timestamp):
        """Offer the timestamp of a commit of writer 0."""
        self._timestamps[commits % _TIMESTAMPS_KEPT].value = str(timestamp).encode()
        self._published.value = commits

    def latest_timestamp(self):
        commits = self._published.value
        return commits, self._timestamps[commits % _TIMESTAMPS_KEPT].value.decode() or None
