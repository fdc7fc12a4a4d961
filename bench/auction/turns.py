"""Each contender's database, daemons and workers. They last the whole run, and take turns."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo

from bench.auction import data, worker
from bench.harness import cpu_seconds, redis_server
from bench.report import Run, percentile
from txcache_cli.embedded.postgres import Postgres
from txcache_cli.embedded.stack import Stack

WORKERS = 2
_SETTINGS = {"shared_buffers": "2GB", "max_wal_size": "16GB", "checkpoint_timeout": "2h"}
_CRAWL_SLICES = 40


@dataclass(frozen=True, order=True)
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


class Deployment:
    def __init__(self, server: Postgres, workers: list[ProcessPoolExecutor]) -> None:
        self._server = server
        self._workers = workers
        self._turns = 0

    def each(self, job: Callable[..., Any], *args: Any) -> list[Future[Any]]:
        """Start the job in every worker, which it gets the number of."""
        return [pool.submit(job, number, *args) for number, pool in enumerate(self._workers)]

    def turn(
        self, write_share: float, staleness: float | None, warm_up: float, seconds: float
    ) -> Outcome:
        self._turns += 1
        start = time.monotonic() + warm_up
        running = self.each(worker.serve, self._turns, write_share, staleness, start, seconds)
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


def finish(jobs: list[Future[Any]]) -> None:
    for job in jobs:
        job.result()


@contextmanager
def deployments(run: Run) -> Iterator[dict[str, Deployment]]:
    """By kind, with warm caches. txcache has a server to itself, so no other pays for decoding."""
    size, spawn = data.SMALL if run.quick else data.PAPER, multiprocessing.get_context("spawn")
    with ExitStack() as resources:
        run.progress("making the data", 0)
        ours, theirs = (resources.enter_context(_populated(size)) for _ in range(2))
        deployed = {}
        for kind in ("none", "explicit", "expiry", "txcache", "ceiling"):
            server = ours if kind == "txcache" else theirs
            env = {"TXCACHE_DSN": _copy(server, kind)}
            if kind == "txcache":
                with psycopg.connect(env["TXCACHE_DSN"]) as db:
                    data.make_precise(db)
                env = resources.enter_context(Stack(dsn=env["TXCACHE_DSN"])).env
            elif kind in ("explicit", "expiry"):
                env["REDIS_URL"] = resources.enter_context(redis_server())
            pools = [resources.enter_context(ProcessPoolExecutor(1, spawn)) for _ in range(WORKERS)]
            deployed[kind] = Deployment(server, pools)
            finish(deployed[kind].each(worker.start, kind, env, size))

        # Redis is shared, so its workers split the site. Each near cache has to see all of it.
        for part in range(_CRAWL_SLICES):
            run.progress("visiting every page", 0.4 * part / _CRAWL_SLICES)
            finish(
                deployed["explicit"].each(worker.crawl, part, _CRAWL_SLICES, WORKERS)
                + deployed["txcache"].each(worker.crawl, part, _CRAWL_SLICES, 1)
            )
        yield deployed


@contextmanager
def _populated(size: data.Size) -> Iterator[Postgres]:
    with Postgres(settings=_SETTINGS) as server:
        with psycopg.connect(server.dsn, autocommit=True) as admin:
            admin.execute("CREATE DATABASE original")
        with psycopg.connect(make_conninfo(server.dsn, dbname="original"), autocommit=True) as db:
            data.populate(db, size)
        yield server


def _copy(server: Postgres, name: str) -> str:
    with psycopg.connect(server.dsn, autocommit=True) as admin:
        admin.execute(f'CREATE DATABASE "{name}" TEMPLATE original STRATEGY FILE_COPY'.encode())
    return make_conninfo(server.dsn, dbname=name)
