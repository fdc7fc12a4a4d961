"""Clients that get their ticks from a node, as all do past the pincushion's --relay-after."""

import pytest

from tests.support.waiting import wait_until
from txcache_cli.embedded.stack import Stack


@pytest.fixture(scope="module")
def stack():
    with Stack(nodes=2, pincushion_args=["--relay-after", "0"]) as stack:
        yield stack


def source_of(cache):
    stream = cache._engine.runtime.feed.subscription._stream
    return stream and stream.address


@pytest.fixture
def relayed(stack, cache, db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)")
    cache.query("SELECT 1")
    wait_until(lambda: source_of(cache) in [node.address for node in stack.nodes])
    return cache


def read(cache, id):
    with cache.read_only(0):
        return cache.query("SELECT n FROM t WHERE id = %s", (id,))[0][0]


def test_demands_go_up_and_ticks_come_down(relayed, db):
    read(relayed, 2)
    for n in range(10):
        db.execute("UPDATE t SET n = %s WHERE id = 1", (n,))
        assert (read(relayed, 1), read(relayed, 2)) == (n, 0)
    assert relayed.stats().hits_by_tier["near"] == 10
    assert relayed.stats().misses_by_cause["bypass"] == 0


def test_views_get_their_row_keys(relayed, db):
    view = relayed.view("SELECT n FROM t ORDER BY id")
    for n in range(3):
        db.execute("UPDATE t SET n = %s WHERE id = 1", (n,))
        with relayed.read_only(0):
            assert view() == [(n,), (0,)]
    assert relayed.stats().hits_by_tier["near"] == 2


def test_a_lease_holds_its_pin(stack, relayed, db):
    def oldest_pin_is_leased():
        db.execute("UPDATE t SET n = n + 1 WHERE id = 2")
        times = relayed._engine.runtime.feed.era.pins.times
        return times[-1] - times[0] > 3

    read(relayed, 1)
    with relayed.read_only(0) as tx:
        relayed.query("SELECT n FROM t WHERE id = %s", (1,))
        wait_until(oldest_pin_is_leased)
        assert tx.execute("SELECT n FROM t WHERE id = 2").fetchone() == (0,)


def test_losing_the_relay_keeps_the_near_cache(stack, relayed, db):
    read(relayed, 1), read(relayed, 2)
    [relay] = [node for node in stack.nodes if node.address == source_of(relayed)]
    [other] = [node for node in stack.nodes if node is not relay]
    relay.stop()
    db.execute("UPDATE t SET n = 5 WHERE id = 1")
    wait_until(lambda: source_of(relayed) == other.address)
    assert (read(relayed, 1), read(relayed, 2)) == (5, 0)
    assert relayed.stats().hits_by_tier["near"] == 1
