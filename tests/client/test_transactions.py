"""Staleness, timestamps and the two kinds of block."""

import asyncio
import re
from datetime import timedelta

import psycopg
import pytest
from psycopg.rows import dict_row

import txcache
from tests.client.support import (
    BALANCE,
    done,
    entered,
    fresh,
    hits_and_misses,
    scalar,
    sessions,
    set_balance,
    stats_of,
)
from tests.support.waiting import wait_until

WITHDRAW = "UPDATE accounts SET balance = balance - 10 WHERE id = 1"


async def test_a_write_invalidates_only_what_it_changed(either, balance, db):
    assert [await fresh(either, balance, n) for n in (1, 2, 1, 2)] == [100] * 4
    assert hits_and_misses(either, balance) == (2, 2)
    set_balance(db, 1, 7)
    assert [await fresh(either, balance, n) for n in (1, 2)] == [7, 100]
    assert hits_and_misses(either, balance) == (3, 3)


@pytest.mark.parametrize("staleness", [60, timedelta(minutes=1)], ids=["seconds", "timedelta"])
async def test_a_stale_hit_narrows_later_reads_to_its_snapshot(either, balance, db, staleness):
    async with either.read_only(staleness=staleness):
        await balance(1)
    db.execute("UPDATE accounts SET balance = 0")
    assert await fresh(either, balance, 2) == 0

    async with either.read_only(staleness=staleness):
        assert await balance(1) == 100
        assert await balance(2) == 100
        assert await scalar(either, BALANCE, (3,)) == 100
    assert stats_of(either, balance).misses_by_cause["consistency"] == 1

    async with either.read_only(staleness=staleness):
        assert [await balance(2), await balance(1)] == [0, 0]


async def test_a_transaction_keeps_its_snapshot_while_others_write(either, balance, db):
    async with either.read_only(staleness=0):
        assert await balance(1) == 100
        db.execute("UPDATE accounts SET balance = 0")
        assert await fresh(either, balance, 2) == 0
        assert await balance(2) == 100


async def test_others_writes_are_seen_within_the_default_staleness(either, balance, db):
    assert await balance(1) == 100
    set_balance(db, 1, 7)
    await asyncio.sleep(1)  # the very bound under test
    assert await balance(1) == 7


async def test_own_commits_are_seen_by_default(either, balance):
    for expected in range(90, 40, -10):
        async with either.read_write() as tx:
            await done(tx.execute(WITHDRAW))
        assert await balance(1) == expected
        async with either.read_only():
            assert await balance(1) == expected


@pytest.mark.parametrize("form", [lambda timestamp: timestamp, str], ids=["object", "text"])
async def test_after_sees_the_commit_whatever_the_staleness(either, balance, form):
    async with either.read_only(staleness=60):
        await balance(1)
    async with either.read_write() as tx:
        await done(tx.execute(WITHDRAW))
        assert tx.timestamp is None
    async with either.read_only(staleness=60):
        assert await balance(1) == 100
    async with either.read_only(staleness=60, after=form(tx.timestamp)):
        assert await balance(1) == 90


def test_after_works_in_another_process(blocking, start):
    reader = start("""
        cache = txcache.Cache()
        for after in (lambda: None, input):
            with cache.read_only(staleness=60, after=after()):
                print(cache.query(BALANCE + " -- " + os.environ["SALT"], (1,))[0][0], flush=True)
    """)
    assert reader.stdout.readline() == "100\n"
    with blocking.read_write() as tx:
        tx.execute(WITHDRAW)
    assert reader.communicate(f"{tx.timestamp}\n") == ("90\n", "")


async def test_a_readers_timestamp_keeps_later_reads_from_going_back(either, balance, db):
    async with either.read_only(staleness=60) as early:
        await balance(1)
    db.execute("UPDATE accounts SET balance = 0")
    async with either.read_only(staleness=0) as late:
        await balance(2)
        assert late.timestamp is None
    assert early.timestamp < late.timestamp
    assert re.fullmatch(r"[\w-]{1,40}", str(late.timestamp))
    async with either.read_only(staleness=60, after=late.timestamp) as idle:
        pass
    async with either.read_only(staleness=60, after=idle.timestamp):
        assert await balance(1) == 0


async def test_an_exception_rolls_back(either, db):
    with pytest.raises(KeyError):
        async with either.read_write() as tx:
            await done(tx.execute(WITHDRAW))
            raise KeyError
    assert await scalar(db, BALANCE, (1,)) == 100


async def test_a_writer_reads_its_own_writes_and_stores_none(either, balance):
    await balance(1)
    with pytest.raises(KeyError):
        async with either.read_write():
            await either.execute(WITHDRAW)
            assert await balance(1) == await balance.uncached(1) == 90
            assert await balance.map([1, 2]) == [90, 100]
            assert await either.query(BALANCE, (1,)) == [(90,)]
            raise KeyError
    assert await fresh(either, balance, 1) == 100
    assert stats_of(either, balance).misses_by_cause["bypass"] == 3


async def test_isolation_levels(either):
    for level, shown in [
        (None, "read committed"),
        ("repeatable read", "repeatable read"),
        ("SERIALIZABLE", "serializable"),
        (psycopg.IsolationLevel.REPEATABLE_READ, "repeatable read"),
    ]:
        async with either.read_write(level) as tx:
            assert await scalar(tx, "SHOW transaction_isolation") == shown


async def test_a_commit_that_fails_raises(either, db):
    db.execute("CREATE TABLE once (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
    with pytest.raises(psycopg.errors.UniqueViolation):
        async with either.read_write() as tx:
            await done(tx.execute("INSERT INTO once VALUES (1), (1)"))
    assert await scalar(either, "SELECT count(*) FROM once") == 0


async def test_savepoints(either, db):
    async with either.read_write() as tx:
        await done(tx.execute(WITHDRAW))
        with pytest.raises(psycopg.errors.DivisionByZero):
            async with entered(tx.connection.transaction()):
                await done(tx.execute(WITHDRAW))
                await done(tx.execute("SELECT 1 / 0"))
    assert await scalar(db, BALANCE, (1,)) == 90


async def test_reads_through_the_connection_are_tracked(either, db):
    @either.cacheable
    async def both():
        async with either.read_only() as tx:
            async with entered(tx.connection.cursor(row_factory=dict_row)) as cursor:
                await done(cursor.execute(BALANCE, (1,)))
                row = await done(cursor.fetchone())
            return row["balance"], await scalar(await done(tx.connection), BALANCE, (2,))

    assert await fresh(either, both) == await fresh(either, both) == (100, 100)
    assert hits_and_misses(either, both) == (1, 1)
    for account, expected in [(1, (0, 100)), (2, (0, 0))]:
        set_balance(db, account, 0)
        assert await fresh(either, both) == expected


async def test_a_changed_row_factory_reaches_no_other_transaction(either, salt):
    sql = f"{BALANCE} -- {salt}"
    async with either.read_only(staleness=0) as tx:
        (await done(tx.connection)).row_factory = dict_row
        await either.query(sql, (1,))
    assert await fresh(either, either.query, sql, (1,)) == [(100,)]


async def test_a_block_with_no_options_joins_the_one_around_it(either, balance, db):
    async with either.read_only(staleness=0):
        await balance(1)
        set_balance(db, 2, 0)
        async with either.read_only():
            assert await balance(2) == 100
    async with either.read_write() as tx:
        await done(tx.execute(WITHDRAW))
        async with either.read_only():
            assert await balance(1) == 90
        assert await fresh(either, balance, 1) == 100


async def test_a_write_inside_a_read_only_block_leaves_its_snapshot_alone(either, balance):
    async with either.read_only(staleness=0):
        await balance(2)
        async with either.read_write() as tx:
            await done(tx.execute(WITHDRAW))
        assert await balance(1) == 100
    assert await balance(1) == 90


async def test_a_transaction_of_hits_takes_no_connection(either, balance):
    await fresh(either, balance, 1)
    async with either.read_only(staleness=0) as tx:
        await balance(1)
        assert tx.tx.session is None


async def test_a_table_truncated_under_a_transaction(either, balance, db):
    db.execute("CREATE TABLE notes AS SELECT 1 AS n")
    async with either.read_only(staleness=0):
        await balance(1)
        db.execute("TRUNCATE notes; INSERT INTO notes VALUES (2)")
        with pytest.raises(txcache.SnapshotLost, match="again"):
            await either.execute("SELECT n FROM notes")


async def test_an_implicit_transaction_retries_a_lost_snapshot(either, balance, db):
    db.execute("CREATE TABLE notes AS SELECT 1 AS n")

    @either.cacheable
    async def page():
        return await balance(1), await scalar(either, "SELECT n FROM notes")

    await fresh(either, balance, 1)
    db.execute("TRUNCATE notes; INSERT INTO notes VALUES (2); " + WITHDRAW)
    assert await page() == (90, 2)


async def test_an_unfinished_stream_does_not_hang_the_block(connect, kind, db):
    cache = connect(kind, pool_size=1)
    streams = []

    async def leave_a_stream_open(tx):
        cursor = (await done(tx.connection)).cursor()
        streams.append(rows := cursor.stream("SELECT generate_series(1, 100000)"))
        await anext(rows) if kind is txcache.AsyncCache else next(rows)

    async with cache.read_only() as tx:
        await leave_a_stream_open(tx)
    with pytest.raises(psycopg.OperationalError, match=r"rolled back.*stream"):
        async with cache.read_write() as tx:
            await done(tx.execute(WITHDRAW))
            await leave_a_stream_open(tx)
    assert await scalar(cache, BALANCE, (1,)) == 100


async def test_pooled_connections_that_died_are_replaced(either, balance, db, salt):
    await fresh(either, balance, 1)
    async with either.read_write():
        pass
    db.execute(
        "SELECT pg_terminate_backend(pid, 20000) FROM pg_stat_activity WHERE application_name = %s",
        (salt,),
    )
    async with either.read_write() as tx:
        await done(tx.execute(WITHDRAW))
    assert await balance(1) == 90


async def test_close_ends_connections_and_refuses_further_use(either, balance, db, salt):
    await fresh(either, balance, 1)
    async with either.read_write():
        assert sessions(db, salt) >= 2
    await either.close()
    await either.close()
    wait_until(lambda: sessions(db, salt) == 0)
    for use in (balance(1), either.execute("SELECT 1")):
        with pytest.raises(txcache.Error, match="closed"):
            await use


def test_a_closed_cache_leaves_no_thread_and_an_open_one_lets_the_process_exit(run):
    assert run("""
        import threading, time
        with txcache.Cache() as cache:
            cache.query(BALANCE, (1,))
        print(threading.active_count())
        cache = txcache.Cache()
        cache.query(BALANCE, (2,))
    """) == ["1"]
