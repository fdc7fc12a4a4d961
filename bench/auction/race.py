"""The contenders side by side, and then txcache with less staleness and less memory."""

import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bench.auction import plots, worker
from bench.auction.turns import Deployment, Outcome, deployments, finish
from bench.report import Run, Table, Targets, micros, spread


class Contender(NamedTuple):
    name: str
    kind: str
    #: For how many seconds it may serve what has changed.
    staleness: float | None = None


NO_CACHE = Contender("No cache", "none")
EXPLICIT = Contender("Redis, explicit invalidation", "explicit")
EXPIRY = Contender("Redis, 30 s expiry", "expiry", 30)
RELAXED = Contender("txcache, 30 s", "txcache", 30)
FRESH = Contender("txcache, 1 s", "txcache", 1)
CEILING = Contender("Ceiling: free reads", "ceiling")

BIDDING, BROWSING = 0.15, 0.0
STALENESS = (0.1, 5)
MEBIBYTES = (512, 128, 32)
CAUSES = ("compulsory", "staleness", "capacity", "consistency", "bypass")

Outcomes = Mapping[Contender, Sequence[Outcome]]


class Race:
    def __init__(self, run: Run, deployed: Mapping[str, Deployment]) -> None:
        self._run = run
        self._deployed = deployed
        self._rounds, self._seconds = (1, 2) if run.quick else (3, 8)
        self._progress = 0.4

    def turn(self, contender: Contender, write_share: float) -> Outcome:
        self._progress += (1 - self._progress) / 16
        self._run.progress(contender.name, self._progress)
        # Until a whole staleness has passed, nothing that was cached has had to be computed again.
        # From then on misses come in waves, one staleness apart, so a turn spans a whole wave.
        wave = (contender.staleness or 0) if write_share and not self._run.quick else 0
        return self._deployed[contender.kind].turn(
            write_share, contender.staleness, self._seconds / 4 + wave, max(self._seconds, wave)
        )

    def rounds(self, write_share: float, contenders: Sequence[Contender]) -> Outcomes:
        rounds = [
            [self.turn(each, write_share) for each in contenders] for _ in range(self._rounds)
        ]
        return dict(zip(contenders, zip(*rounds, strict=True), strict=True))

    def sweep(self, bidding: Outcomes) -> None:
        """As in figures 5 to 8 of the TxCache paper. Shrinking the caches has to come last."""
        middle = {each: sorted(turns)[len(turns) // 2] for each, turns in bidding.items()}
        fresh, relaxed = (
            plots.Point(middle[each], middle[NO_CACHE].rate) for each in (FRESH, RELAXED)
        )
        by_staleness = {1.0: fresh, 30.0: relaxed}
        for seconds in STALENESS:
            by_staleness[seconds] = self._point(RELAXED._replace(staleness=seconds))
        ours = self._deployed["txcache"]
        by_size = {ours.each(worker.resize, None)[0].result() // 2**20: relaxed}
        for mebibytes in MEBIBYTES:
            mebibytes //= 10 if self._run.quick else 1
            finish(ours.each(worker.resize, mebibytes * 2**20))
            by_size[mebibytes] = self._point(RELAXED)
        by_size, by_staleness = dict(sorted(by_size.items())), dict(sorted(by_staleness.items()))
        plots.sweeps(by_size, by_staleness, self._run.plots)

    def _point(self, contender: Contender) -> plots.Point:
        """Between two turns with no cache, since the machine's speed drifts during a sweep."""
        before, ours, after = (self.turn(each, BIDDING) for each in (NO_CACHE, contender, NO_CACHE))
        return plots.Point(ours, (before.rate + after.rate) / 2)


def measure(run: Run) -> list[Table]:
    with deployments(run) as deployed:
        race = Race(run, deployed)
        # With no writes, neither the staleness nor the invalidation code comes into play.
        browsing = race.rounds(BROWSING, [NO_CACHE, EXPLICIT, RELAXED])
        bidding = race.rounds(BIDDING, [NO_CACHE, EXPLICIT, EXPIRY, FRESH, RELAXED, CEILING])
        rates = {each.name: [turn.rate for turn in turns] for each, turns in bidding.items()}
        plots.throughput(rates, run.plots)
        race.sweep(bidding)

    def speed_up(outcomes: Outcomes, contender: Contender, base: Contender) -> float:
        return _median(outcomes[contender], "rate") / _median(outcomes[base], "rate")

    targets = Targets()
    goal = min(5.2, 0.8 * speed_up(bidding, CEILING, NO_CACHE))
    targets.at_least("Bidding, against no cache", goal, speed_up(bidding, RELAXED, NO_CACHE))
    targets.at_least("Bidding, against explicit Redis", 1.5, speed_up(bidding, RELAXED, EXPLICIT))
    wrong = sum(turn.inconsistent for each in (RELAXED, FRESH) for turn in bidding[each])
    targets.at_most("Inconsistent pages", 0, wrong, "{:.0f}")
    targets.at_least("Browsing, against no cache", 20, speed_up(browsing, RELAXED, NO_CACHE))
    causes = _causes({each: bidding[each] for each in (FRESH, RELAXED)})
    return [_summary("Bidding", bidding), causes, _summary("Browsing", browsing), targets]


def _median(turns: Sequence[Outcome], figure: str) -> float:
    return statistics.median(float(getattr(turn, figure)) for turn in turns)


def _summary(mix: str, outcomes: Outcomes) -> Table:
    times = {"p50": "p50, µs", "p99": "p99, µs", "database_cpu": "Database CPU, µs"}
    table = Table([mix, "Requests a second", *times.values(), "Hit rate", "Inconsistent pages"])
    for contender, turns in outcomes.items():
        inconsistent = sum(turn.inconsistent for turn in turns)
        table.add(
            contender.name,
            spread([turn.rate for turn in turns]),
            *(micros(_median(turns, figure)) for figure in times),
            f"{_median(turns, 'hit_rate'):.1%}" if turns[0].counts else "",
            f"{inconsistent:,} of {sum(turn.requests for turn in turns):,}",
        )
    return table


def _causes(outcomes: Outcomes) -> Table:
    table = Table(["Misses by cause, bidding", *(cause.capitalize() for cause in CAUSES)])
    for contender, turns in outcomes.items():
        counts = sum((turn.counts for turn in turns), Counter[str]())
        table.add(contender.name, *(f"{counts[cause] / counts['misses']:.1%}" for cause in CAUSES))
    return table
