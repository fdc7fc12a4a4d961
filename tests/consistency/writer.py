"""A writer process. Writer 0 goes through `Cache.read_write`, and the rest know nothing of it."""

import time
from contextlib import closing, contextmanager
from random import Random

import psycopg

from tests.consistency.records import Commit, WriterLog
from tests.consistency.workload import IDS, SHELVES, Item


class _Rollback(Exception):
    pass


class _Plain:
    def __init__(self, dsn):
        self._dsn = dsn
        self._connection = None

    @contextmanager
    def read_write(self):
        if self._connection is None or self._connection.closed:
            self._connection = psycopg.connect(self._dsn, autocommit=True, connect_timeout=2)
        with self._connection.transaction():
            yield self._connection

    def close(self):
        if self._connection:
            self._connection.close()


def write(number, board, seed, pace, dsn):
    if number == 0:
        import txcache

        database, failures = txcache.Cache(dsn), (psycopg.OperationalError, txcache.Error)
    else:
        database, failures = _Plain(dsn), psycopg.OperationalError
    writer = _Writer(number, board, Random(f"writer {number} {seed}"))
    with closing(database):
        while board.running:
            try:
                writer.transact(database)
            except _Rollback:
                writer.log.rollbacks += 1
            except failures:
                time.sleep(0.05)
            else:
                _rest(board, *pace)
    return writer.log


def _rest(board, reads_per_commit, longest_rest):
    """Keep pace with the readers, so that the hit rate does not depend on the machine's speed.

    All writers wake at the same count, which makes their transactions overlap.
    """
    turn, until = sum(board.transactions) // reads_per_commit, time.monotonic() + longest_rest
    while board.running and time.monotonic() < until:
        if sum(board.transactions) // reads_per_commit > turn:
            return
        time.sleep(0.003)


class _Writer:
    def __init__(self, number, board, random):
        self.log = WriterLog()
        self._number = number
        self._board = board
        self._random = random
        self._ids = range(number, IDS, len(board.commits))
        self._in_doubt = False

    def transact(self, database):
        commits, random = self.log.commits, self._random
        with database.read_write() as tx:
            self._catch_up(tx)
            items = {item.id: item for item in commits[-1].items}
            for _ in range(random.randint(1, 3) if len(commits) > 1 else len(self._ids)):
                self._change(tx, items)
            if random.random() < 0.2:
                tx.execute("SAVEPOINT attempt")
                self._change(tx, dict(items))
                tx.execute("ROLLBACK TO attempt")
            tx.execute(
                "UPDATE progress SET commits = %s WHERE writer = %s", (len(commits), self._number)
            )
            time.sleep(random.choice((0, 0, 0.002, 0.02)))  # lets later transactions overtake
            if random.random() < 0.15:
                raise _Rollback
            commits.append(Commit(tuple(sorted(items.values())), sent=time.monotonic()))
            self._in_doubt = True
        self._confirm()
        if self._number == 0 and tx.timestamp:
            self._board.publish(len(commits) - 1, tx.timestamp)

    def _catch_up(self, tx):
        commits = self.log.commits
        # The lock waits out a transaction that a broken connection left running.
        (count,) = tx.execute(
            "SELECT commits FROM progress WHERE writer = %s FOR UPDATE", (self._number,)
        ).fetchone()
        if self._in_doubt:
            self.log.unknown_outcomes += 1
            if count < len(commits) - 1:
                commits.pop()
                self._in_doubt = False
            else:
                self._confirm()
        assert count == len(commits) - 1, "The database lost a commit that it had confirmed."
        progress = tx.execute("SELECT commits FROM progress ORDER BY writer")
        self.log.witnessed.append(tuple(count for (count,) in progress))

    def _confirm(self):
        self.log.commits[-1].confirmed = time.monotonic()
        self._in_doubt = False
        self._board.commits[self._number] = len(self.log.commits) - 1

    def _change(self, tx, items):
        random = self._random
        target = random.choice(self._ids)
        fresh = Item(self._number, target, random.randrange(SHELVES), random.randrange(10**8))
        if (old := items.pop(target, None)) is None:
            items[target] = fresh
            tx.execute("INSERT INTO items (writer, id, shelf, amount) VALUES (%s,%s,%s,%s)", fresh)
            return
        column = random.choice(("amount", "amount", "shelf", "shelf", "id", None))
        if column is None:
            tx.execute("DELETE FROM items WHERE id = %s", (target,))
            return
        vacant = [each for each in self._ids if each not in items]
        value = random.choice(vacant) if column == "id" else getattr(fresh, column)
        new = old._replace(**{column: value})
        items[new.id] = new
        tx.execute(f"UPDATE items SET {column} = %s WHERE id = %s", (value, target))
