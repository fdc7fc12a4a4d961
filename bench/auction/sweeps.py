"""Cache size and staleness on the bidding mix, as in figures 5 to 8 of the TxCache paper."""

from bench.auction import plots
from bench.auction.backends import Contender
from bench.auction.race import NO_CACHE, warm_up_for
from bench.auction.turns import BIDDING, WORKERS, arena
from bench.report import Run, Table

MEGABYTES = (4, 16, 64, 512)
STALENESS = (0.1, 1, 5, 30, 60)


def _contender(megabytes: int, staleness: float) -> Contender:
    """Half of the memory goes to the node, and half is shared out among the near caches."""
    half = megabytes * 2**19
    return Contender(
        f"{megabytes} MiB, {staleness:g} s", "txcache", staleness, half // WORKERS, half
    )


def measure(run: Run) -> list[Table]:
    sizes, limits = (MEGABYTES[::3], STALENESS[1::2]) if run.quick else (MEGABYTES, STALENESS)
    by_size = {megabytes: _contender(megabytes, 30) for megabytes in sizes}
    by_staleness = {staleness: _contender(sizes[-1], staleness) for staleness in limits}
    contenders = {each.name: each for each in (NO_CACHE, *by_size.values(), *by_staleness.values())}
    outcomes = {}
    with arena(run) as ground:
        for done, (name, contender) in enumerate(contenders.items()):
            run.progress(name, done / len(contenders))
            warm_up, seconds = warm_up_for(contender, run), 2 if run.quick else 10
            outcomes[name] = ground.turn(contender, BIDDING, 0, warm_up, seconds)
    plots.sweeps(
        {size: outcomes[each.name] for size, each in by_size.items()},
        {limit: outcomes[each.name] for limit, each in by_staleness.items()},
        outcomes[NO_CACHE.name],
        run.plots,
    )
    return []
