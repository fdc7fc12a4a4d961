"""What one read costs on each path, beside Redis and the database."""

import itertools
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import psycopg
import redis
from psycopg_pool import ConnectionPool

import txcache
from bench.echo import echoes
from bench.harness import cache_on, interleave, median_seconds, medians, redis_server
from bench.report import Run, Table, Targets, micros, spread
from txcache_cli.embedded.stack import Stack

SCHEMA = """
    CREATE TABLE accounts (id int PRIMARY KEY, owner text, balance int);
    INSERT INTO accounts SELECT n, 'Owner ' || n, 100 FROM generate_series(0, 99999) n;
    ANALYZE accounts
"""
SELECT = "SELECT id, owner, balance FROM accounts WHERE id = %s"
BATCH = 100

HIT = "Transaction with one hit"
NODE_HIT = "Transaction with one node hit"
BATCHED = f"Node hits in batches of {BATCH}, for each key"
MISS = "Transaction with one miss, default policy"
SHARED_MISS = "Transaction with one miss, always asking a node"
UNCACHED = "The same transaction with no cache"
AUTOCOMMIT = "Its query alone, in autocommit"
REDIS = "Redis GET and unpickle"
GRPCIO_ECHO = "Bare gRPC stream echo, grpcio's client"
OUR_ECHO = "Bare gRPC stream echo, txcache's client"


def reader(cache: txcache.Cache) -> Any:
    @cache.cacheable
    def account(id: int) -> Any:
        return cache.execute(SELECT, (id,)).fetchone()

    return account


def transaction(
    cache: txcache.Cache, account: Any, next_id: Callable[[], int]
) -> Callable[[], Any]:
    def run() -> Any:
        with cache.read_only(staleness=30):
            return account(next_id())

    return run


def plain_transaction(pool: ConnectionPool[Any], sql: str, params: Any) -> Any:
    with pool.connection() as connection:
        return connection.execute(sql, params).fetchone()


def read_only_pool(dsn: str) -> ConnectionPool[Any]:
    """What an application with no cache needs in order to read from one snapshot."""

    def configure(connection: psycopg.Connection[Any]) -> None:
        connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        connection.read_only = True

    return ConnectionPool(dsn, min_size=1, configure=configure, open=False)


def measure(run: Run) -> list[Table]:
    rounds, count = (5, 200) if run.quick else (31, 250)
    with (
        Stack() as stack,
        redis_server() as url,
        redis.Redis.from_url(url) as peer,
        echoes() as (grpcio_echo, our_echo),
        psycopg.connect(stack.dsn, autocommit=True) as db,
        read_only_pool(stack.dsn) as pool,
        cache_on(stack) as default,
        cache_on(stack, policy="always") as always,
    ):
        db.execute(SCHEMA)
        peer.set("account:7", pickle.dumps(db.execute(SELECT, (7,)).fetchone()))
        unread = itertools.count(count * BATCH // 10).__next__
        with always.read_only(0):
            reader(always).map(range(count * BATCH // 10))

        def timed(operation: Callable[[], object], times: int = count) -> Callable[[], float]:
            return partial(median_seconds, operation, times)

        def from_nodes(batched: bool) -> float:
            # A new cache holds nothing itself, as in a process that has just started.
            with cache_on(stack, policy="always") as cache:
                account, ids = reader(cache), itertools.count()
                account(next(ids))
                if batched:
                    batch = lambda: account.map(itertools.islice(ids, BATCH))  # noqa: E731
                    seconds = median_seconds(batch, count // 10 - 1) / BATCH
                else:
                    seconds = median_seconds(transaction(cache, account, ids.__next__), count)
                assert cache.stats().hits_by_tier["node"] == next(ids)
            return seconds

        with default.read_only(0):
            reader(default)(7)
        figures = interleave(
            {
                HIT: timed(transaction(default, reader(default), lambda: 7), 10 * count),
                REDIS: timed(lambda: pickle.loads(peer.get("account:7"))),
                NODE_HIT: partial(from_nodes, batched=False),
                BATCHED: partial(from_nodes, batched=True),
                GRPCIO_ECHO: timed(grpcio_echo),
                OUR_ECHO: timed(our_echo),
                MISS: timed(transaction(default, reader(default), unread)),
                SHARED_MISS: timed(transaction(always, reader(always), unread)),
                UNCACHED: timed(lambda: plain_transaction(pool, SELECT, (unread(),))),
                AUTOCOMMIT: timed(lambda: db.execute(SELECT, (unread(),)).fetchone()),
            },
            rounds,
            run.progress,
        )
        assert default.stats().misses_by_cause["bypass"] == 0

    times, table = medians(figures), Table(["Operation", "µs"])
    for name, each in figures.items():
        table.add(name, spread(each, micros))
    targets = Targets()
    targets.at_least("One-hit transaction, faster than Redis", 15, times[REDIS] / times[HIT])
    targets.at_most("Node hit, against grpcio's echo", 1.3, times[NODE_HIT] / times[GRPCIO_ECHO])
    targets.at_most("Batched node hit, against a Redis GET", 1, times[BATCHED] / times[REDIS])
    targets.at_most("Miss, against no cache", 1.3, times[MISS] / times[UNCACHED])
    return [table, targets]
