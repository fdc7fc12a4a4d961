"""The store's races and edges, each by name."""

import pytest

from tests.core.models import finish
from txcache_core import tags
from txcache_core.store import Miss, Store
from txcache_core.timeline import Interval, Tick


def reads(*rows):
    return tags.pack((1 << 32 | row + 2, 1, 0) for row in rows)


def tick(number, *rows):
    return Tick(number, tags.pack((1 << 32 | row + 2, tags.ALL, tags.ALL) for row in rows))


def apply(store, *ticks):
    for each in ticks:
        finish(store.apply(each))


def put(store, row, pin, value=b"value"):
    return store.put(b"%d" % row, value, reads(row), Interval(pin, pin))


def pins_served(store, row):
    return [pin for pin in range(30) if store.lookup(b"%d" % row, pin, pin)]


@pytest.fixture
def store():
    return Store(10, 10**6)


def test_an_open_version_is_valid_only_through_the_last_tick_applied(store):
    put(store, 1, pin=10)
    assert pins_served(store, 1) == [10]

    apply(store, tick(11, 2), tick(12))
    assert pins_served(store, 1) == [10, 11, 12]


def test_a_put_arriving_after_its_invalidation_is_closed_at_that_tick(store):
    apply(store, tick(11, 1), tick(12), tick(13), tick(14, 1), tick(15))

    put(store, 1, pin=12)
    apply(store, tick(16))

    assert pins_served(store, 1) == [11, 12, 13]


def test_a_put_arriving_in_the_middle_of_its_invalidation_is_closed_too():
    store = Store(10, 10**8)
    for number in range(1000):
        store.put(b"other %d" % number, b"", reads(1), Interval(10, 10))
    work = store.apply(tick(11, 1))
    next(work)

    put(store, 1, pin=10)
    finish(work)

    assert pins_served(store, 1) == [10]
    assert store.invalidations == 1000


def test_a_release_passes_over_versions_that_were_evicted_while_it_paused():
    store = Store(10, 10**6)
    for number in range(1000):
        store.put(b"other %d" % number, b"", reads(1), Interval(10, 10))
    apply(store, tick(11, 1))
    work = store.release(11)
    next(work)

    for row in (1, 2):
        put(store, row, pin=11, value=bytes(360_000))
    finish(work)

    assert store.evictions > 0
    assert len(store) == 2


def test_a_put_older_than_the_history_is_closed_at_what_is_known(store):
    put(store, 1, pin=8)
    apply(store, tick(11))

    assert pins_served(store, 1) == [8]


def test_a_put_after_a_tick_too_large_to_remember_is_not_left_open(store):
    apply(store, tick(11, *range(2000)))

    put(store, 1, pin=10)

    assert pins_served(store, 1) == [10]


def test_a_put_from_the_future_outlives_the_write_that_it_already_saw(store):
    put(store, 1, pin=12)

    apply(store, tick(11), tick(12, 1), tick(13), tick(14, 1))

    assert pins_served(store, 1) == [12, 13]


def test_a_gap_in_the_stream_closes_every_open_version(store):
    put(store, 1, pin=10)

    apply(store, tick(11), tick(13), tick(14))

    assert pins_served(store, 1) == [10, 11]


def test_no_put_is_stretched_across_a_gap_in_the_stream(store):
    apply(store, tick(11), tick(13), tick(14))

    put(store, 1, pin=11)
    put(store, 2, pin=14)

    assert pins_served(store, 1) == [11]
    assert pins_served(store, 2) == [13, 14]


def test_a_repeated_tick_changes_nothing(store):
    apply(store, tick(11, 1), tick(12))
    put(store, 1, pin=12)

    apply(store, tick(11, 1), tick(12), tick(13))

    assert pins_served(store, 1) == [11, 12, 13]


def test_the_newest_usable_version_is_preferred(store):
    apply(store, tick(11, 1), tick(12, 1))
    for pin in (11, 12, 10):
        put(store, 1, pin, value=b"at %d" % pin)

    assert store.lookup(b"1", 10, 12).value == b"at 12"
    assert store.lookup(b"1", 10, 11).value == b"at 11"


def test_misses_are_sorted_by_cause(store):
    assert store.cause_of_miss(b"1", fresh_from=10) is Miss.COMPULSORY

    put(store, 1, pin=10)
    apply(store, tick(11, 1))
    assert store.cause_of_miss(b"1", fresh_from=10) is Miss.CONSISTENCY
    assert store.cause_of_miss(b"1", fresh_from=11) is Miss.STALENESS

    finish(store.release(11))
    assert len(store) == 0
    assert store.cause_of_miss(b"1", fresh_from=11) is Miss.STALENESS

    for row in range(1, 5):
        put(store, row, pin=11, value=bytes(300_000))
    assert store.cause_of_miss(b"1", fresh_from=11) is Miss.CAPACITY


def test_the_least_recently_used_key_is_evicted_first(store):
    for row in (1, 2, 3):
        put(store, row, pin=10, value=bytes(240_000))
    store.lookup(b"1", 10, 10)

    put(store, 4, pin=10, value=bytes(240_000))

    assert [row for row in (1, 2, 3, 4) if pins_served(store, row)] == [1, 3, 4]
    assert store.evictions == 1


@pytest.mark.parametrize(
    ("value", "rows"), [(bytes(10**6), [2]), (b"", range(2000))], ids=["value", "reads"]
)
def test_a_version_too_large_to_keep_pushes_nothing_out(store, value, rows):
    put(store, 1, pin=10)

    large = store.put(b"2", value, reads(*rows), Interval(10, 10))
    apply(store, tick(11, 2))

    assert store.validity(large) == (10, 10)
    assert pins_served(store, 2) == []
    assert pins_served(store, 1) == [10, 11]


def test_the_memory_of_keys_that_left_is_bounded(store):
    for row in range(5000):
        put(store, row, pin=10)
        assert store.size <= store.max_bytes

    assert len(store) > 500
    assert store.cause_of_miss(b"0", fresh_from=10) is Miss.COMPULSORY
