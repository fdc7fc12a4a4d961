"""With no pincushion, or with caching switched off, transactions run on the database alone."""

import socket

import psycopg
import pytest

import txcache
from tests.client.support import BALANCE, done, fresh, scalar, set_balance, stats_of


@pytest.fixture
def nobody():
    """An address of ours at which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield "{}:{}".format(*reserved.getsockname())


@pytest.fixture
def stock_db(stock_dsn):
    with psycopg.connect(stock_dsn, autocommit=True) as db:
        db.execute("""
            DROP TABLE IF EXISTS accounts;
            CREATE TABLE accounts AS SELECT generate_series(1, 2) AS id, 100 AS balance;
        """)
        yield db


async def assert_works_uncached(cache, balance, db):
    async with cache.read_only(staleness=60, settings={"app.tenant": 7}) as reader:
        assert await balance(1) == await balance(1) == 100
        set_balance(db, 2, 0)
        assert await balance.map([2]) == [100]
        assert await scalar(cache, "SELECT current_setting('app.tenant')") == "7"
    async with cache.read_write() as writer:
        await done(writer.execute("UPDATE accounts SET balance = 7 WHERE id = 1"))
    assert reader.timestamp < writer.timestamp
    async with cache.read_only(after=str(writer.timestamp)):
        assert await cache.query(BALANCE, (1,)) == [(7,)]
    assert await balance(1) == 7
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        await cache.execute("DELETE FROM accounts")
    stats = stats_of(cache, balance)
    assert (stats.hits, stats.misses_by_cause["bypass"]) == (0, 4)


async def test_with_no_pincushion(connect, kind, balance_in, db, nobody, caplog):
    cache = connect(kind, pincushion=nobody)
    balance = balance_in(cache)
    await assert_works_uncached(cache, balance, db)
    assert "no fresh pin" in (await cache.explain(balance, 1)).reason
    assert caplog.text.count("No pincushion") == 1


async def test_a_timestamp_made_with_no_pincushion_is_honoured(connect, kind, balance_in, nobody):
    cut_off, cache = connect(kind, pincushion=nobody), connect(kind)
    balance = balance_in(cache)
    async with cache.read_only(staleness=60):
        await balance(1)
    async with cut_off.read_write() as tx:
        await cut_off.execute("UPDATE accounts SET balance = 7")
    async with cache.read_only(staleness=60, after=tx.timestamp):
        assert await balance(1) == 7


async def test_the_first_pincushion_that_answers_is_used(connect, kind, balance_in, stack, nobody):
    cache = connect(kind, pincushion=f"{nobody},{stack.pincushion}")
    balance = balance_in(cache)
    assert await fresh(cache, balance, 1) == await fresh(cache, balance, 1) == 100
    assert cache.stats().hits == 1


@pytest.mark.parametrize("by", ["argument", "variable"])
async def test_switched_off(kind, balance_in, stock_dsn, stock_db, monkeypatch, by):
    monkeypatch.setenv("TXCACHE_DISABLED", "1" if by == "variable" else "0")
    cache = kind(stock_dsn, enabled=False if by == "argument" else None)
    balance = balance_in(cache)
    await assert_works_uncached(cache, balance, stock_db)
    assert (await cache.explain(balance, 1)).reason == "caching is off"
    await cache.close()


async def test_a_switch_that_is_neither_on_nor_off(either, monkeypatch):
    monkeypatch.setenv("TXCACHE_DISABLED", "maybe")
    with pytest.raises(txcache.Error, match="TXCACHE_DISABLED is 'maybe'"):
        await either.query("SELECT 1")
