"""What the demo does. Each scene returns what it measured."""

import statistics
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import psycopg

from txcache_cli.demo.bank import ACCOUNTS, TOTAL, Bank, ExpiringCache, transfer_at_random

STALENESS = 0.25  # seconds, for both caches
WRITERS = 2
WRITE = "UPDATE accounts SET balance = balance + 50 WHERE id = 7"

_UNDO_WRITE = "UPDATE accounts SET balance = balance - 50 WHERE id = 7"
_REPEATS = 500
_PAUSE = 0.002


@dataclass(frozen=True)
class Calls:
    hits: int
    misses: int
    median_microseconds: float


@dataclass(frozen=True)
class Reads:
    first: Calls
    again: Calls
    uncached_median_microseconds: float


@dataclass(frozen=True)
class Write:
    hits: int
    recomputed: dict[int, int]  # account -> its new balance


@dataclass(frozen=True)
class Audits:
    totals: int
    wrong: int
    worst_error: int
    hit_rate: float


@dataclass(frozen=True)
class Transfers:
    committed: int
    txcache: Audits
    expiring: Audits


def miss_then_hit(bank: Bank) -> Reads:
    # This also opens the connections, which the timings should not include.
    with bank.cache.read_only(staleness=0):
        bank.cache.execute("SELECT 1")

    repeated = list(ACCOUNTS) * (_REPEATS // len(ACCOUNTS))
    return Reads(
        first=_call_each(bank, list(ACCOUNTS)),
        again=_call_each(bank, repeated),
        uncached_median_microseconds=_median_microseconds(bank.uncached_balance, repeated),
    )


def invalidate_one(bank: Bank) -> Write:
    bank.plain.execute(WRITE)
    hits_before = bank.cache.stats().hits
    recomputed = {}
    for account in ACCOUNTS:
        misses_before = bank.cache.stats().misses
        with bank.cache.read_only(staleness=0):
            balance = bank.balance(account)
        if bank.cache.stats().misses > misses_before:
            recomputed[account] = balance
    return Write(bank.cache.stats().hits - hits_before, recomputed)


def audit_during_transfers(bank: Bank, seconds: float) -> Transfers:
    """Add up the accounts through each cache in turn, while transfers keep the total constant."""
    bank.plain.execute(_UNDO_WRITE)
    with bank.cache.read_only(staleness=0) as balanced:
        bank.balance(1)

    expiring = ExpiringCache(bank.uncached_balance, lifetime=STALENESS)
    misses_before = bank.cache.stats().misses
    txcache_totals, expiring_totals = [], []
    with _transfers_running(bank.dsn) as committed:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with bank.cache.read_only(staleness=STALENESS, after=balanced.timestamp):
                txcache_totals.append(sum(bank.balance(account) for account in ACCOUNTS))
            expiring_totals.append(sum(expiring.get(account) for account in ACCOUNTS))
            time.sleep(_PAUSE)
    return Transfers(
        committed=sum(committed),
        txcache=_judge(txcache_totals, bank.cache.stats().misses - misses_before),
        expiring=_judge(expiring_totals, expiring.misses),
    )


def _call_each(bank: Bank, accounts: list[int]) -> Calls:
    def read(account: int) -> int:
        with bank.cache.read_only(staleness=30):
            return bank.balance(account)

    before = bank.cache.stats()
    median = _median_microseconds(read, accounts)
    after = bank.cache.stats()
    return Calls(after.hits - before.hits, after.misses - before.misses, median)


def _median_microseconds(read: Callable[[int], int], accounts: list[int]) -> float:
    times = []
    for account in accounts:
        start = time.perf_counter()
        read(account)
        times.append(time.perf_counter() - start)
    return round(statistics.median(times) * 1e6, 1)


@contextmanager
def _transfers_running(dsn: str) -> Iterator[list[int]]:
    """Yields a list that holds each writer's count of transfers once the block has ended."""
    stop = threading.Event()

    def keep_transferring() -> int:
        count = 0
        with psycopg.connect(dsn, autocommit=True) as connection:
            while not stop.wait(_PAUSE):
                transfer_at_random(connection)
                count += 1
        return count

    counts: list[int] = []
    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(keep_transferring) for _ in range(WRITERS)]
        try:
            yield counts
        finally:
            stop.set()
        counts.extend(writer.result() for writer in writers)


def _judge(totals: list[int], misses: int) -> Audits:
    errors = [abs(total - TOTAL) for total in totals]
    return Audits(
        totals=len(totals),
        wrong=sum(error > 0 for error in errors),
        worst_error=max(errors),
        hit_rate=1 - misses / (len(totals) * len(ACCOUNTS)),
    )
