"""Checks that every read-only transaction sees one real state of the database, fresh enough.

    with Checker(stack.env) as checker:         # writers and readers are now running
        checker.wait_for(transactions=500)
        stack.nodes[0].kill()                   # do anything to the stack
        killed_at = time.monotonic()
        checker.wait_for(hits=200, commits=10)  # so many more, from now
    report = checker.report
    assert not report.violations
    assert report.between(killed_at).longest < 5

To read through something else, pass `adapter="tests.package.module:Class"`. The class needs the
three methods of `adapters.CacheAdapter`, and `workload.py` has the table and the reads.

Failures are counted in `report.errors`, for the test to judge. Writers reconnect, and find out what
became of a commit that was cut off. The database must not lose a commit that it has confirmed.
"""

import math
import multiprocessing
import os
import time
import traceback
from collections import Counter
from dataclasses import dataclass, replace

import psycopg

from tests.consistency.board import Board
from tests.consistency.oracle import find_violations
from tests.consistency.reader import read
from tests.consistency.records import Observation, Violation, WriterLog
from tests.consistency.workload import SCHEMA
from tests.consistency.writer import write

_SECONDS_TO_STOP = 40


@dataclass(frozen=True, repr=False)
class Report:
    observations: list[Observation]
    violations: list[Violation]
    writers: list[WriterLog]

    @property
    def hits(self):
        return sum(seen.hits for seen in self.observations)

    @property
    def hit_rate(self):
        return self.hits / max(1, self.hits + sum(seen.misses for seen in self.observations))

    @property
    def errors(self):
        """Failed transactions, by the name of the exception's class."""
        return Counter(seen.error for seen in self.observations if seen.error)

    @property
    def longest(self):
        return max(seen.duration for seen in self.observations)

    def between(self, start, end=math.inf):
        """The same report, of the transactions running between two `time.monotonic()` times."""

        def within(seen):
            return start <= seen.ended and seen.began <= end

        return replace(
            self,
            observations=list(filter(within, self.observations)),
            violations=[each for each in self.violations if within(each.observation)],
        )

    def __repr__(self):
        errors = {seen.error: seen.message for seen in self.observations if seen.error}
        return (
            f"<{len(self.observations)} transactions beside"
            f" {sum(len(log.commits) - 1 for log in self.writers)} commits,"
            f" {self.hit_rate:.0%} hits, errors {errors},"
            f" violations {dict(Counter(each.kind for each in self.violations))}>"
        )


class Checker:
    """`env` holds the TXCACHE_* variables. The tables `items` and `progress` are made anew.

    `options` go to the adapter's class. `writer_dsn` lets the writers take another way to the
    database than the readers. Each writer commits about once in `reads_per_commit` read-only
    transactions, or after `longest_rest` seconds if readers stall. All stop after `max_seconds`.
    """

    def __init__(
        self,
        env,
        adapter="tests.consistency.adapters:CacheAdapter",
        *,
        options=None,
        readers=2,
        writers=3,
        stalenesses=(0, None, None, 0.05, 0.2, 0.5, 2, 5),
        reads_per_commit=40,
        longest_rest=0.5,
        full_identity=True,
        writer_dsn=None,
        seed=0,
        max_seconds=100,
    ):
        self._dsn = writer_dsn or env["TXCACHE_DSN"]
        self._env = dict(env)
        self._full_identity = full_identity
        self._context = multiprocessing.get_context("spawn")
        self._board = board = Board(self._context, writers, readers, max_seconds)
        pace = (reads_per_commit, longest_rest)
        self._jobs = [(write, n, board, seed, pace, self._dsn) for n in range(writers)]
        self._jobs += [
            (read, n, board, seed, adapter, options or {}, stalenesses) for n in range(readers)
        ]
        self._children = []

    def __enter__(self):
        self._create_tables()
        self._board.tables_made_at.value = time.monotonic()
        try:
            for job in self._jobs:
                results, sender = self._context.Pipe(duplex=False)
                with sender:
                    process = self._context.Process(target=_work, args=(sender, self._env, *job))
                    process.start()
                self._children.append((process, results))
            self._wait(lambda: all(self._board.commits) and all(self._attempts()), timeout=60)
        except BaseException:
            self._kill()
            raise
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                self.report = self._finish()
        finally:
            self._kill()

    @property
    def reader_pids(self):
        return [process.pid for process, _ in self._children[len(self._board.commits) :]]

    def counts(self):
        """So far. `transactions` are those that succeeded, and `errors` those that did not."""
        names = ("transactions", "hits", "errors", "commits")
        return {name: sum(getattr(self._board, name)) for name in names}

    def wait_for(self, *, timeout=60, **more):
        """Wait until each of the `counts` named has grown by so much."""
        goals = {name: self.counts()[name] + count for name, count in more.items()}
        self._wait(lambda: all(self.counts()[name] >= goals[name] for name in goals), timeout)

    def _attempts(self):
        return map(max, self._board.transactions, self._board.errors)

    def _wait(self, condition, timeout):
        deadline = time.monotonic() + timeout
        while not condition():
            if time.monotonic() > deadline or any(pipe.poll() for _, pipe in self._children):
                why = "ran out of max_seconds" if self._board.expired else "got no further"
                raise AssertionError(f"The run {why}: {self.counts()} {self._finish()}")
            time.sleep(0.02)

    def _create_tables(self):
        with psycopg.connect(self._dsn) as connection:
            connection.execute(SCHEMA)
            connection.execute(
                "INSERT INTO progress SELECT n, 0 FROM generate_series(0, %s::int) n",
                (len(self._board.commits) - 1,),
            )
            if self._full_identity:
                connection.execute("ALTER TABLE items REPLICA IDENTITY FULL")

    def _finish(self):
        self._board.stopped.value = True
        deadline = time.monotonic() + _SECONDS_TO_STOP
        outcomes = []
        for process, pipe in self._children:
            assert pipe.poll(max(0, deadline - time.monotonic())), f"{process.name} hangs."
            outcomes.append(pipe.recv())
            assert not isinstance(outcomes[-1], str), f"{process.name} failed:\n{outcomes[-1]}"
        writers = len(self._board.commits)
        logs = outcomes[:writers]
        observations = [seen for outcome in outcomes[writers:] for seen in outcome]
        observations.sort(key=lambda seen: seen.began)
        return Report(observations, find_violations(logs, observations), logs)

    def _kill(self):
        for process, pipe in self._children:
            process.kill()
            process.join()
            pipe.close()


def _work(results, env, job, *args):
    os.environ.update(env)
    try:
        results.send(job(*args))
    except Exception:
        results.send(traceback.format_exc())
