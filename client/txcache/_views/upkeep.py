"""Decides whether maintaining a view pays, and how long one poll may take. Time is an input."""

from txcache._averages import running_average

_POLLS_PER_DECISION = 32
_SHORTEST_BUDGET = 0.25
_LONGEST_BUDGET = 2.0
#: After wasted work, plain invalidation takes over for this many times as long.
_PAUSE_FACTOR = 10
_SHORTEST_PAUSE = 1.0


class Upkeep:
    def __init__(self, adaptive: bool) -> None:
        self._adaptive = adaptive
        self._paused_until = 0.0
        self._recompute_seconds = 0.0
        self._start_window()

    def is_paused(self, now: float) -> bool:
        return now < self._paused_until

    def budget(self, instances: int) -> float:
        """No longer than computing the instances again would take, within fixed bounds."""
        return min(max(self._recompute_seconds * instances, _SHORTEST_BUDGET), _LONGEST_BUDGET)

    def record_recompute(self, seconds: float) -> None:
        self._recompute_seconds = running_average(self._recompute_seconds, seconds)

    def record_saved_recompute(self) -> None:
        self._saved += 1

    def record_poll(self, seconds: float, now: float) -> None:
        """Writes cause polls and reads use them, so this follows the ratio of the two."""
        self._polls += 1
        self._spent += seconds
        if self._polls >= _POLLS_PER_DECISION:
            if self._adaptive and self._spent > 2 * self._saved * self._recompute_seconds:
                self.pause(self._spent, now)
            self._start_window()

    def pause(self, wasted: float, now: float) -> None:
        self._paused_until = now + max(_PAUSE_FACTOR * wasted, _SHORTEST_PAUSE)

    def _start_window(self) -> None:
        self._polls = self._saved = 0
        self._spent = 0.0
