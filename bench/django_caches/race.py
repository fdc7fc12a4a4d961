"""Starts the servers and a process for each contender, and has them take turns."""

import multiprocessing
import shutil
import socket
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo

from bench.django_caches.client import Client, Round
from bench.django_caches.contenders import CONTENDERS
from bench.django_caches.workload import Workload
from txcache_cli.embedded.stack import Stack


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


def measure(
    quick: bool = False, orm_writes: float = 0.04, outside_writes: float = 0.01
) -> dict[str, Figures]:
    """Each contender's figures, by name."""
    products, warm_up, rounds, length = (100, 300, 3, 200) if quick else (1000, 5000, 7, 2000)
    workload = Workload(products, orm_writes, outside_writes)
    with Stack() as stack, _redis() as redis, ExitStack() as processes:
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
        for client in clients.values():
            client.submit(_run, warm_up).result()

        results: dict[str, list[Round]] = {name: [] for name in clients}
        order = list(clients)
        for _ in range(rounds):
            for name in order:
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


@contextmanager
def _redis() -> Iterator[str]:
    if not (program := shutil.which("redis-server")):
        raise SystemExit("This benchmark needs redis-server on the PATH. Install Redis.")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    command = [program, "--bind", address[0], "--port", str(address[1]), "--save", ""]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            give_up_at = time.monotonic() + 30
            while not _listens(address):
                if server.poll() is not None or time.monotonic() > give_up_at:
                    raise SystemExit(f"Redis did not start: {' '.join(command)}")
                time.sleep(0.02)
            yield "redis://{}:{}".format(*address)
        finally:
            server.terminate()


def _listens(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


# These two run in a contender's process.

_client: Client


def _start(*arguments: Any) -> None:
    global _client
    _client = Client(*arguments)


def _run(count: int) -> Round:
    return _client.run(count)
