"""The contenders side by side, on the bidding mix and on the browsing mix."""

import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from bench.auction import plots
from bench.auction.backends import Contender
from bench.auction.turns import BIDDING, BROWSING, Outcome, arena
from bench.report import Run, Table, Targets, micros, spread

NO_CACHE = Contender("No cache", "none")
EXPLICIT = Contender("Redis, explicit invalidation", "redis")
EXPIRY = Contender("Redis, 30 s expiry", "redis", 30)
RELAXED = Contender("txcache, 30 s", "txcache", 30)
FRESH = Contender("txcache, 1 s", "txcache", 1)
CEILING = Contender("Ceiling: free reads", "ceiling")

CAUSES = ("compulsory", "staleness", "capacity", "consistency", "bypass")


def bidding(run: Run) -> list[Table]:
    outcomes = _race(run, BIDDING, [NO_CACHE, EXPLICIT, EXPIRY, RELAXED, FRESH, CEILING])
    rate = {
        name: statistics.median(each.rate for each in turns) for name, turns in outcomes.items()
    }
    plots.throughput(
        {name: [each.rate for each in turns] for name, turns in outcomes.items()}, run.plots
    )
    ours, targets = rate[RELAXED.name], Targets()
    goal = min(5.2, 0.8 * rate[CEILING.name] / rate[NO_CACHE.name])
    targets.at_least("30 s, against no cache", goal, ours / rate[NO_CACHE.name])
    targets.at_least("30 s, against explicit invalidation", 1.5, ours / rate[EXPLICIT.name])
    wrong = sum(each.inconsistent for name in (RELAXED.name, FRESH.name) for each in outcomes[name])
    targets.at_most("Inconsistent pages", 0, wrong, "{:.0f}")
    return [
        _summary(outcomes),
        causes({c.name: outcomes[c.name] for c in (RELAXED, FRESH)}),
        targets,
    ]


def browsing(run: Run) -> list[Table]:
    """With no writes, neither the staleness nor the invalidation code comes into play."""
    outcomes = _race(run, BROWSING, [NO_CACHE, EXPLICIT, RELAXED])
    rate = {
        name: statistics.median(each.rate for each in turns) for name, turns in outcomes.items()
    }
    targets = Targets()
    targets.at_least("Against no cache", 20, rate[RELAXED.name] / rate[NO_CACHE.name])
    return [_summary(outcomes), targets]


def warm_up_for(contender: Contender, run: Run) -> float:
    """Longer than any staleness or expiry time, or the first entries would all still be usable."""
    if contender.kind in ("none", "ceiling"):
        return 1 if run.quick else 5
    return 3 if run.quick else max(35, (contender.seconds or 0) + 5)


def _race(
    run: Run, write_share: float, contenders: Sequence[Contender]
) -> dict[str, list[Outcome]]:
    rounds, seconds = (1, 3) if run.quick else (3, 10)
    outcomes: dict[str, list[Outcome]] = {contender.name: [] for contender in contenders}
    schedule = [(seed, contender) for seed in range(rounds) for contender in contenders]
    with arena(run) as ground:
        for done, (seed, contender) in enumerate(schedule):
            run.progress(contender.name, done / len(schedule))
            warm_up = warm_up_for(contender, run)
            outcomes[contender.name].append(
                ground.turn(contender, write_share, seed, warm_up, seconds)
            )
    return outcomes


def _summary(outcomes: Mapping[str, list[Outcome]]) -> Table:
    table = Table(
        [
            "Contender",
            "Requests a second",
            "p50, µs",
            "p99, µs",
            "Database CPU, µs",
            "Hit rate",
            "Inconsistent pages",
        ]
    )
    for name, turns in outcomes.items():

        def median(figure: Callable[[Outcome], float], turns: list[Outcome] = turns) -> float:
            return statistics.median(map(figure, turns))

        inconsistent = sum(each.inconsistent for each in turns)
        table.add(
            name,
            spread([each.rate for each in turns]),
            micros(median(lambda each: each.p50)),
            micros(median(lambda each: each.p99)),
            micros(median(lambda each: each.database_cpu)),
            f"{median(lambda each: each.hit_rate):.1%}" if turns[0].counts else "",
            f"{inconsistent:,} of {sum(each.requests for each in turns):,}",
        )
    return table


def causes(outcomes: Mapping[str, list[Outcome]]) -> Table:
    table = Table(["Misses by cause", *(cause.capitalize() for cause in CAUSES)])
    for name, turns in outcomes.items():
        counts = sum((each.counts for each in turns), Counter[str]())
        table.add(name, *(f"{counts[cause] / counts['misses']:.1%}" for cause in CAUSES))
    return table
