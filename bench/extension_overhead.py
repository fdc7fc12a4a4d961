"""What the extension costs a query, counted in instructions so that a busy machine does not matter.

Each figure is the difference between a long and a short run of a single-user server under valgrind,
which cancels out start-up.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import psycopg

from bench.report import Run, Table, Targets
from txcache_cli import extension
from txcache_cli.embedded.account import Account
from txcache_cli.embedded.postgres import Postgres

SHORT_RUN, LONG_RUN = 100, 600

SCHEMA = """
    CREATE TABLE accounts (id int PRIMARY KEY, referrer int, balance int);
    INSERT INTO accounts SELECT n, n / 2, 0 FROM generate_series(1, 10000) n;
    ANALYZE accounts
"""
QUERIES = {
    "SELECT 1": "SELECT 1",
    "by primary key": "SELECT balance FROM accounts WHERE id = 42",
    "join by key": "SELECT r.balance FROM accounts a JOIN accounts r ON r.id = a.referrer "
    "WHERE a.id = 42",
}


def instructions(server: Postgres, preload: Path | str, statements: list[str]) -> int:
    counter = ["valgrind", "--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"]
    postgres: list[str | Path] = [server.bindir / "postgres", "--single", "-D", server.data_dir]
    result = subprocess.run(
        [*counter, *postgres, f"--shared_preload_libraries={preload}", "postgres"],
        input="\n".join(statements) + "\n",
        capture_output=True,
        text=True,
        cwd="/",
        **Account().popen_options,
    )
    count = re.search(r"I\s+refs:\s+([\d,]+)", result.stderr)
    if result.returncode != 0 or "ERROR" in result.stderr or count is None:
        sys.exit(f"The server failed under valgrind:\n{result.stderr}")
    return int(count[1].replace(",", ""))


def cost(server: Postgres, preload: Path | str, query: str, *, track: str = "off") -> float:
    opening = f"BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL txcache.track = {track}"
    short, long = (
        instructions(server, preload, [opening, *[query] * count])
        for count in (SHORT_RUN, LONG_RUN)
    )
    return (long - short) / (LONG_RUN - SHORT_RUN)


def measure(run: Run) -> list[Table]:
    if shutil.which("valgrind") is None:
        sys.exit("This benchmark counts instructions with valgrind. Install it and run it again.")
    with Postgres() as server:
        with psycopg.connect(server.dsn) as connection:
            connection.execute(SCHEMA)
        server.stop()
        library = Path(shutil.copy(extension.build(server.installation), server.make_directory()))

        table = Table(["Instructions for", "Not loaded", "Untracked", "Tracked"])
        worst = 0.0
        for done, (name, query) in enumerate(list(QUERIES.items())[: 1 if run.quick else None]):
            run.progress(name, done / len(QUERIES))
            bare = cost(server, "", query)
            untracked = cost(server, library, query) / bare - 1
            tracked = cost(server, library, query, track="on") / bare - 1
            table.add(name, f"{bare:,.0f}", f"{untracked:+.2%}", f"{tracked:+.0%}")
            worst = max(worst, untracked)
    targets = Targets()
    targets.at_most("What an untracked query pays", 0.02, worst, "{:.2%}")
    return [table, targets]
