"""Throughput where caching cannot help, which the adaptive policy has to notice."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import psycopg
from psycopg_pool import ConnectionPool

import txcache
from bench.harness import cache_on, interleave, medians, rate
from bench.latency import SCHEMA, SELECT, plain_transaction, read_only_pool, reader
from bench.report import Run, Table, Targets, spread
from txcache_cli.embedded.stack import Stack

UPDATE = "UPDATE accounts SET balance = balance + 1 WHERE id = %s RETURNING balance"
VOLATILE = "SELECT balance, random() FROM accounts WHERE id = %s"

INVALIDATED = "Every read follows a write to its row"
UNCACHEABLE = "An uncacheable function"


def workloads(cache: txcache.Cache) -> dict[str, Callable[[], None]]:
    account = reader(cache)

    @cache.cacheable
    def lottery(id: int) -> Any:
        return cache.execute(VOLATILE, (id,)).fetchone()

    def write_then_read() -> None:
        with cache.read_write() as tx:
            [(balance,)] = tx.execute(UPDATE, (1,))
        with cache.read_only():
            assert account(1)[2] == balance

    def read() -> None:
        with cache.read_only():
            lottery(1)

    return {INVALIDATED: write_then_read, UNCACHEABLE: read}


def measure(run: Run) -> list[Table]:
    rounds, seconds = (5, 0.2) if run.quick else (31, 0.3)
    with (
        Stack() as stack,
        psycopg.connect(stack.dsn, autocommit=True) as db,
        read_only_pool(stack.dsn) as readers,
        ConnectionPool(stack.dsn, min_size=1, open=False) as writers,
        cache_on(stack) as adaptive,
        cache_on(stack, policy="always") as always,
    ):
        db.execute(SCHEMA)

        def write_then_read() -> None:
            [balance] = plain_transaction(writers, UPDATE, (1,))
            assert plain_transaction(readers, SELECT, (1,))[2] == balance

        contenders: dict[str, Mapping[str, Callable[[], object]]] = {
            "No cache": {
                INVALIDATED: write_then_read,
                UNCACHEABLE: partial(plain_transaction, readers, VOLATILE, (1,)),
            },
            "Adaptive": workloads(adaptive),
            "Always": workloads(always),
        }
        table = Table(["Operations a second", *contenders])
        targets = Targets()
        for workload in (INVALIDATED, UNCACHEABLE):
            turns = {
                name: partial(rate, each[workload], seconds) for name, each in contenders.items()
            }
            figures = interleave(turns, rounds, run.progress)
            table.add(workload, *map(spread, figures.values()))
            rates = medians(figures)
            targets.at_least(workload, 0.9, rates["Adaptive"] / rates["No cache"], "{:.0%}")
    return [table, targets]
