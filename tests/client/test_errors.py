"""Bad input gets an error that names the cause and the fix."""

import math
from datetime import timedelta

import psycopg
import pytest

import txcache
from tests.client.support import BALANCE, done, fresh, scalar

WRITE = "UPDATE accounts SET balance = 0"


@pytest.fixture
def unconnected(kind):
    return kind()


@pytest.mark.parametrize(
    "option",
    [
        {"policy": "never"},
        {"verify": 2},
        {"verify": "0.5"},
        {"verify": math.nan},
        {"pool_size": 0},
        {"pool_size": "5"},
        {"near_cache_bytes": -1},
        {"near_cache_bytes": "64MB"},
        {"enabled": "false"},
        {"secret": b"bytes"},
        {"pincushion": ("localhost", 7470)},
        {"dsn": {"host": "localhost"}},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(txcache.Error, match=next(iter(option))):
        txcache.Cache(**option)


@pytest.mark.parametrize("staleness", [-1, -0.1, timedelta(seconds=-1), math.nan, "30", True])
def test_a_bad_staleness(unconnected, staleness):
    with pytest.raises(txcache.Error, match=r"staleness=.*seconds or a timedelta"):
        unconnected.read_only(staleness=staleness)


def test_a_garbled_timestamp(blocking):
    with blocking.read_write() as tx:
        pass
    text = str(tx.timestamp)
    one_digit_off = f"tx1-{int(text[4], 16) ^ 1:x}{text[5:]}"
    for garbled in ("", "yesterday", text[:-1], text + "0", one_digit_off, text.encode(), 17, tx):
        with pytest.raises(txcache.Error, match="is not a timestamp"):
            blocking.read_only(after=garbled)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("role=app", "mapping"),
        ({"txcache.track": "off"}, "txcache.track"),
        ({"transaction_read_only": "off"}, "transaction_read_only"),
        ({"app.tenant": None}, "app.tenant.*string"),
        ({"search_path": ["a", "b"]}, "search_path.*string"),
        ({"app.tenant": "a\0b"}, "NUL"),
    ],
)
def test_bad_settings(unconnected, settings, message):
    for block in (unconnected.read_only, unconnected.read_write):
        with pytest.raises(txcache.Error, match=message):
            block(settings=settings)


async def test_a_setting_that_the_database_refuses(connect, kind):
    cache = connect(kind, pool_size=1)
    for block in (cache.read_only, cache.read_write):
        with pytest.raises(psycopg.Error, match="nobody"):
            async with block(settings={"role": "nobody"}):
                await cache.execute("SELECT 1")
        async with block():
            assert await scalar(cache, BALANCE, (1,)) == 100


def test_an_unknown_isolation_level(unconnected):
    with pytest.raises(txcache.Error, match=r"'snapshot'.*serializable"):
        unconnected.read_write("snapshot")


def test_bad_uses_of_the_decorator():
    async def coroutine(): ...

    cache = txcache.Cache()
    for misuse, message in [
        (lambda: cache.cacheable(coroutine), "AsyncCache"),
        (lambda: cache.cacheable(policy="never"), "adaptive"),
        (lambda: cache.cacheable(origins=["rates.json"]), "txcache.File"),
        (lambda: cache.cacheable(origins=txcache.File("rates.json")), "list"),
        (lambda: txcache.File(None), "path"),
        (lambda: txcache.Token("rates", "1"), "function"),
        (lambda: txcache.Token("rates", coroutine), "plain function"),
        (lambda: cache.query(42), "SQL must be a string"),
        (lambda: cache.cacheable(lambda thing: 1)(object()), "'thing'.*__txcache_key__"),
        (lambda: cache.query("SELECT %s", [object()]), "query parameter"),
    ]:
        with pytest.raises(txcache.Error, match=message):
            misuse()
    with pytest.raises(TypeError, match="callable"):
        cache.cacheable(30)


async def test_a_write_outside_a_read_write_block(either, db):
    @either.cacheable
    async def writes():
        await either.execute(WRITE)

    for write in (writes, lambda: either.execute(WRITE), lambda: either.query(WRITE)):
        for attempt in (write(), fresh(either, write)):
            with pytest.raises(psycopg.errors.ReadOnlySqlTransaction, match=r"cache\.read_write"):
                await attempt
    assert await scalar(db, BALANCE, (1,)) == 100


async def test_blocks_that_cannot_nest(either):
    @either.cacheable
    async def writes():
        async with either.read_write():
            pass

    with pytest.raises(txcache.Error, match="writes is cacheable, so it must not write"):
        await writes()
    async with either.read_write():
        with pytest.raises(txcache.Error, match="already open"):
            await writes()


async def test_a_swallowed_sql_error_does_not_pass_for_a_commit(either):
    with pytest.raises(txcache.Error, match="was rolled back"):
        async with either.read_write():
            await either.execute(WRITE)
            with pytest.raises(psycopg.errors.DivisionByZero):
                await either.execute("SELECT 1 / 0")


@pytest.mark.parametrize("block", ["read_only", "read_write"])
async def test_a_transaction_is_not_ended_by_hand_or_used_afterwards(either, block):
    async with getattr(either, block)() as tx:
        connection = await done(tx.connection)
        cursor = connection.cursor()
        for end in (connection.commit, connection.rollback):
            with pytest.raises(txcache.Error, match="ends with its `with` block"):
                await done(end())
        await either.execute("COMMIT")
        with pytest.raises(txcache.Error, match="ended this transaction early"):
            await either.execute("SELECT 1")
    for source in (tx, connection, cursor):
        with pytest.raises(txcache.Error, match="has ended"):
            await done(source.execute("SELECT 1"))


def test_a_block_is_entered_once(blocking):
    block = blocking.read_only()
    with pytest.raises(txcache.Error, match="has not begun"):
        block.execute("SELECT 1")
    with block, pytest.raises(txcache.Error, match="runs once"), block:
        pass


@pytest.mark.parametrize("variable", ["TXCACHE_DSN", "TXCACHE_PINCUSHION", "TXCACHE_SECRET"])
async def test_missing_configuration_is_named_at_first_use(kind, stack, monkeypatch, variable):
    cache = kind()
    for name in stack.env.keys() - {variable}:
        monkeypatch.setenv(name, stack.env[name])
    with pytest.raises(txcache.Error, match=variable):
        await cache.query("SELECT 1")
    monkeypatch.setenv(variable, stack.env[variable])
    assert await cache.query("SELECT 1") == [(1,)]
    await cache.close()


async def test_a_pincushion_that_is_no_address(connect, kind):
    with pytest.raises(txcache.Error, match="HOST:PORT"):
        await connect(kind, pincushion="localhost").query("SELECT 1")


async def test_a_wrong_secret(connect, kind):
    cache = connect(kind, secret="a guess")
    for _ in range(2):
        with pytest.raises(txcache.Error, match=r"refused the shared secret.*TXCACHE_SECRET"):
            await cache.query("SELECT 1")


async def test_a_wrong_password(connect, kind, stack):
    cache = connect(kind, psycopg.conninfo.make_conninfo(stack.dsn, password="a guess"))
    with pytest.raises(psycopg.OperationalError, match="password"):
        await cache.query("SELECT 1")
    with pytest.raises(psycopg.OperationalError, match="password"):
        async with cache.read_write():
            pass


async def test_a_missing_extension(connect, kind, stock_dsn):
    with pytest.raises(txcache.Error, match=r"not loaded.*txcache install-extension"):
        await connect(kind, stock_dsn).query("SELECT 1")


async def test_a_pincushion_that_watches_another_database(connect, kind, stack):
    cache = connect(kind, psycopg.conninfo.make_conninfo(stack.dsn, dbname="template1"))
    with pytest.raises(txcache.Error, match=r"watches database 'postgres'.*'template1'"):
        await cache.query("SELECT 1")
