"""Starts the servers and a process for each contender, and has them take turns."""

import multiprocessing
import statistics
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo

from bench.django_caches.client import Client, Round
from bench.django_caches.contenders import CONTENDERS, PEERS
from bench.django_caches.workload import Workload
from bench.harness import redis_server
from bench.report import Run, Table, Targets, micros, spread
from txcache_cli.embedded.stack import Stack

#: Shares of all operations.
ORM_WRITES, OUTSIDE_WRITES = 0.04, 0.01


@dataclass(frozen=True)
class Figures:
    #: Operations a second, in each round.
    rates: list[float]
    #: The client process's, for one operation. The median of the rounds.
    cpu_seconds: float
    reads: int
    wrong: int
    late: int

    @property
    def median(self) -> float:
        return statistics.median(self.rates)


def measure(run: Run) -> list[Table]:
    results = _race(run)
    table = Table(["Cache", "Operations a second", "Client CPU, µs", "Wrong", "Late", "Reads"])
    for name, each in results.items():
        counts = (f"{count:,}" for count in (each.wrong, each.late, each.reads))
        table.add(name, spread(each.rates), micros(each.cpu_seconds), *counts)
    targets = Targets()
    ours = {name: each for name, each in results.items() if CONTENDERS[name].is_txcache}
    for name, peers in PEERS.items():
        best = max(results[peer].median for peer in peers)
        targets.at_least(f"{name}, against the best of its peers", 1, ours[name].median / best)
    targets.at_most("Wrong answers", 0, sum(each.wrong for each in ours.values()), "{:.0f}")
    return [table, targets]


def _race(run: Run) -> dict[str, Figures]:
    products, warm_up, rounds, length = (100, 300, 3, 200) if run.quick else (300, 1500, 5, 500)
    workload = Workload(products, ORM_WRITES, OUTSIDE_WRITES)
    with Stack() as stack, redis_server() as redis, ExitStack() as processes:
        # The others get a database that no pincushion decodes or holds snapshots of.
        with psycopg.connect(stack.dsn, autocommit=True) as connection:
            connection.execute("CREATE DATABASE unwatched")
        clients, started = {}, []
        for number, (name, contender) in enumerate(CONTENDERS.items()):
            dsn = (
                stack.dsn if contender.is_txcache else make_conninfo(stack.dsn, dbname="unwatched")
            )
            process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            clients[name] = processes.enter_context(process)
            arguments = name, f"shop{number}", dsn, f"{redis}/{number}", stack.env, workload
            started.append(process.submit(_start, *arguments))
        for each in started:
            each.result()
        for name, client in clients.items():
            run.progress(f"warming {name}", 0)
            client.submit(_run, warm_up).result()

        results: dict[str, list[Round]] = {name: [] for name in clients}
        order = list(clients)
        for done in range(rounds):
            for name in order:
                run.progress(name, done / rounds)
                results[name].append(clients[name].submit(_run, length).result())
            order.append(order.pop(0))
    return {name: _figures(each) for name, each in results.items()}


def _figures(rounds: list[Round]) -> Figures:
    verdicts = sum((each.verdicts for each in rounds), Counter[str]())
    return Figures(
        rates=[each.operations / each.seconds for each in rounds],
        cpu_seconds=statistics.median(each.cpu_seconds / each.operations for each in rounds),
        reads=verdicts.total(),
        wrong=verdicts["wrong"],
        late=verdicts["late"],
    )


# These two run in a contender's process.

_client: Client


def _start(*arguments: Any) -> None:
    global _client
    _client = Client(*arguments)


def _run(count: int) -> Round:
    return _client.run(count)
