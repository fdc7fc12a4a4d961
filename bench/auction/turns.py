"""One contender's turn: a fresh copy of the data, its own daemons, a warm-up, a measurement."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import psycopg
from psycopg.conninfo import make_conninfo

from bench.auction import data, worker
from bench.auction.backends import Contender
from bench.harness import cpu_seconds, redis_server
from bench.report import Run, percentile
from txcache_cli.embedded.postgres import Postgres
from txcache_cli.embedded.stack import Stack

WORKERS = 3
BIDDING, BROWSING = 0.15, 0.0
_SETTINGS = {"shared_buffers": "2GB", "max_wal_size": "16GB", "checkpoint_timeout": "1h"}


@dataclass(frozen=True)
class Outcome:
    rate: float
    p50: float
    p99: float
    database_cpu: float
    requests: int
    inconsistent: int
    counts: Counter[str]

    @property
    def hit_rate(self) -> float:
        return self.counts["hits"] / max(self.counts["hits"] + self.counts["misses"], 1)


class Arena:
    def __init__(self, server: Postgres, size: data.Size) -> None:
        self._server = server
        self._size = size

    def turn(
        self, contender: Contender, write_share: float, seed: int, warm_up: float, seconds: float
    ) -> Outcome:
        with ExitStack() as resources:
            dsn = resources.enter_context(self._copy(precise=contender.kind == "txcache"))
            env = {"TXCACHE_DSN": dsn}
            if contender.kind == "redis":
                env["REDIS_URL"] = resources.enter_context(redis_server())
            elif contender.kind == "txcache":
                memory = ["--memory", str(contender.node_bytes)]
                env = resources.enter_context(Stack(dsn=dsn, node_args=memory)).env
            spawn = multiprocessing.get_context("spawn")
            ready = spawn.Barrier(WORKERS + 1, timeout=60)
            pool = resources.enter_context(
                ProcessPoolExecutor(WORKERS, spawn, worker.join, (ready,))
            )

            job = replace(contender, env=env), write_share, self._size
            running = [
                pool.submit(worker.serve, *job, seed * WORKERS + number, warm_up, seconds)
                for number in range(WORKERS)
            ]
            ready.wait()
            time.sleep(warm_up)
            cpu = cpu_seconds(self._server.pid)
            time.sleep(seconds)
            cpu = cpu_seconds(self._server.pid) - cpu
            tallies = [each.result() for each in running]

        latencies = sorted(each for tally in tallies for each in tally.latencies)
        return Outcome(
            rate=len(latencies) / seconds,
            p50=percentile(latencies, 0.5),
            p99=percentile(latencies, 0.99),
            database_cpu=cpu / len(latencies),
            requests=len(latencies),
            inconsistent=sum(tally.inconsistent for tally in tallies),
            counts=sum((tally.counts for tally in tallies), Counter[str]()),
        )

    @contextmanager
    def _copy(self, precise: bool) -> Iterator[str]:
        with psycopg.connect(self._server.dsn, autocommit=True) as admin:
            admin.execute("CREATE DATABASE turn TEMPLATE original STRATEGY FILE_COPY")
            dsn = make_conninfo(self._server.dsn, dbname="turn")
            if precise:
                with psycopg.connect(dsn) as db:
                    data.make_precise(db)
            yield dsn
            admin.execute("DROP DATABASE turn WITH (FORCE)")


@contextmanager
def arena(run: Run) -> Iterator[Arena]:
    size = data.SMALL if run.quick else data.PAPER
    run.progress("making the data", 0)
    with Postgres(settings=_SETTINGS) as server:
        with psycopg.connect(server.dsn, autocommit=True) as admin:
            admin.execute("CREATE DATABASE original")
        with psycopg.connect(make_conninfo(server.dsn, dbname="original"), autocommit=True) as db:
            data.populate(db, size)
        yield Arena(server, size)
