"""The demo's application: a bank, read through txcache and through a conventional cache."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psycopg
from psycopg.rows import TupleRow

import txcache
from txcache_cli.embedded.stack import Stack

ACCOUNTS = range(1, 21)
OPENING_BALANCE = 100
TOTAL = OPENING_BALANCE * len(ACCOUNTS)

BALANCE_QUERY = "SELECT balance FROM accounts WHERE id = %s"


class Bank:
    def __init__(self, dsn: str, cache: txcache.Cache, plain: psycopg.Connection[TupleRow]) -> None:
        self.dsn = dsn
        self.cache = cache
        self.plain = plain

        @cache.cacheable
        def balance(account: int) -> int:
            return _only_value(cache.execute(BALANCE_QUERY, (account,)))

        self.balance: Callable[[int], int] = balance

    def uncached_balance(self, account: int) -> int:
        return _only_value(self.plain.execute(BALANCE_QUERY, (account,)))


@contextmanager
def open_bank(stack: Stack) -> Iterator[Bank]:
    with psycopg.connect(stack.dsn, autocommit=True) as plain:
        plain.execute("CREATE TABLE accounts (id int PRIMARY KEY, balance int NOT NULL)")
        plain.cursor().executemany(
            "INSERT INTO accounts VALUES (%s, %s)", [(each, OPENING_BALANCE) for each in ACCOUNTS]
        )
        with txcache.Cache(
            stack.dsn, pincushion=stack.pincushion, secret=stack.secret, policy="always"
        ) as cache:
            yield Bank(stack.dsn, cache, plain)


def transfer_at_random(connection: psycopg.Connection[TupleRow]) -> None:
    # Updating in the order of the ids rules out deadlocks.
    first, second = sorted(random.sample(ACCOUNTS, 2))
    amount = random.choice([-1, 1]) * random.randint(1, 10)
    update = "UPDATE accounts SET balance = balance + %s WHERE id = %s"
    with connection.transaction():
        connection.execute(update, (amount, first))
        connection.execute(update, (-amount, second))


class ExpiringCache:
    """The usual way to cache: keep each value for a fixed time."""

    def __init__(self, load: Callable[[int], int], lifetime: float) -> None:
        self.misses = 0
        self._load = load
        self._lifetime = lifetime
        self._entries: dict[int, tuple[int, float]] = {}

    def get(self, key: int) -> int:
        value, expiry = self._entries.get(key, (0, 0.0))
        now = time.monotonic()
        if now >= expiry:
            self.misses += 1
            value = self._load(key)
            self._entries[key] = (value, now + self._lifetime)
        return value


def _only_value(cursor: psycopg.Cursor[TupleRow]) -> int:
    ((value,),) = cursor.fetchall()
    return int(value)
