"""One application process, serving one visitor after another as fast as it can."""

import gc
import random
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import txcache
from bench.auction import backends
from bench.auction.data import CATEGORIES, CLOCK, REGIONS, Size
from bench.auction.queries import WRITE_SHARES

#: Percentages of all requests in RUBiS's default transition table.
READ_SHARES = {
    "search category": 21.5,
    "view item": 20.7,
    "browse": 13.1,
    "bid form": 9.2,
    "search region": 8.8,
    "view user": 5.2,
    "about me": 3.9,
    "bid history": 2.9,
    "other form": 2.8,
}
REQUESTS_A_VISIT = 50


class Tally(NamedTuple):
    latencies: Sequence[float]
    inconsistent: int
    counts: Counter[str]


_kind: str
_size: Size


def start(number: int, kind: str, env: Mapping[str, str], size: Size) -> None:
    global _kind, _size
    _kind, _size = kind, size
    backends.current = backends.KINDS[kind](env)


def crawl(number: int, part: int, parts: int, sharers: int) -> None:
    """Show one part of all the site's pages, as a long warm-up would come to."""
    from bench.auction import site

    def ours(count: int) -> range:
        return range(part, count, parts)[number % sharers :: sharers]

    with backends.current.reading():
        for id in ours(_size.open_items):
            site.view_item(id), site.bid_history(id)
        for id in ours(_size.old_items):
            site.item(_size.open_items + id)
        for place in ours(REGIONS * CATEGORIES):
            site.search_region(*divmod(place, CATEGORIES), CLOCK)
        for id in ours(_size.users):
            site.view_user(site.log_in(id)), site.dealings_of(id)
    gc.freeze()  # A full collection would walk the whole near cache.


def resize(number: int, max_bytes: int | None) -> int:
    assert isinstance(backends.current, backends.TxCache)
    return backends.current.resize(max_bytes)


def _visits(
    write_share: float, size: Size, chance: random.Random
) -> Iterator[tuple[int, list[str]]]:
    weights = [
        share * (1 - write_share) / sum(READ_SHARES.values()) for share in READ_SHARES.values()
    ]
    weights += [share * write_share / sum(WRITE_SHARES.values()) for share in WRITE_SHARES.values()]
    kinds, cumulative = [*READ_SHARES, *WRITE_SHARES], list(accumulate(weights))
    while True:
        yield (
            chance.randrange(size.users),
            chance.choices(kinds, cum_weights=cumulative, k=REQUESTS_A_VISIT),
        )


def serve(
    number: int,
    turn: int,
    write_share: float,
    staleness: float | None,
    start: float,
    seconds: float,
) -> Tally:
    """Warm up until `start` on the monotonic clock, and tally for `seconds` from then."""
    from bench.auction import site

    backend = backends.current
    backend.staleness = staleness
    chance = random.Random(f"{number} {turn} {_kind}")
    roll = chance.random
    # Visitors follow the links of the page they were last shown.
    items: Sequence[int] = site.category_items(0, CLOCK)
    users: Sequence[int] = [0]
    visitor = 0

    def some(ids: Sequence[int]) -> int:
        return ids[int(roll() * len(ids))]

    reads: dict[str, Callable[[], Any]] = {
        "search category": lambda: site.search_category(int(roll() * CATEGORIES), CLOCK),
        "view item": lambda: site.view_item(some(items)),
        "browse": lambda: site.browse("categories" if roll() < 0.7 else "regions"),
        "bid form": lambda: site.bid_form(visitor, some(items)),
        "search region": lambda: site.search_region(
            int(roll() * REGIONS), int(roll() * CATEGORIES), CLOCK
        ),
        "view user": lambda: site.view_user(some(users)),
        "about me": lambda: site.about_me(visitor),
        "bid history": lambda: site.bid_history(some(items)),
        "other form": lambda: site.other_form(visitor, some(items)),
    }
    if _kind == "ceiling":
        reads = _free_reads(site, roll)

    end = start + seconds
    latencies, inconsistent, before = array("f"), 0, None
    for visitor, kinds in _visits(write_share, _size, chance):
        began = time.monotonic()
        if began >= end:
            break
        if began >= start and before is None:
            latencies, inconsistent, before = array("f"), 0, backend.counts()
        for kind in kinds:
            if read := reads.get(kind):
                try:
                    with backend.reading():
                        _, linked_items, linked_users, agrees = read()
                except txcache.SnapshotLost:
                    continue  # Not served, so not counted.
                items, users = linked_items or items, linked_users or users
                inconsistent += not agrees
            else:
                site.write(kind, visitor, some(items), chance)
            latencies.append(-began + (began := time.monotonic()))
    return Tally(latencies, inconsistent, backend.counts() - (before or Counter()))


def _free_reads(site: Any, roll: Callable[[], float]) -> dict[str, Callable[[], Any]]:
    """Reads that cost nothing, yet lead visitors to write to the same items."""
    by_category = [site.category_items(category, CLOCK) for category in range(CATEGORIES)]
    by_region = [site.region_items(r, c, CLOCK) for r in range(REGIONS) for c in range(CATEGORIES)]
    reads: dict[str, Callable[[], Any]] = dict.fromkeys(READ_SHARES, lambda: ("", (), (), True))
    reads["search category"] = lambda: ("", by_category[int(roll() * len(by_category))], (), True)
    reads["search region"] = lambda: ("", by_region[int(roll() * len(by_region))], (), True)
    return reads
