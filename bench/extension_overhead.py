"""What the extension costs a query, counted in instructions so that a busy machine does not matter.

Run with `python bench/extension_overhead.py [PG_CONFIG]`; it needs valgrind. Each figure is the
difference between a long and a short run of a single-user server, which cancels out start-up.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import psycopg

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
    postgres = [server.bindir / "postgres", "--single", "-D", server.data_dir]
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


def main() -> None:
    if shutil.which("valgrind") is None:
        sys.exit("This benchmark counts instructions with valgrind. Install it and run it again.")
    with Postgres(sys.argv[1] if len(sys.argv) > 1 else None) as server:
        with psycopg.connect(server.dsn) as connection:
            connection.execute(SCHEMA)
        server.stop()
        library = Path(shutil.copy(extension.build(server.installation), server.make_directory()))

        print(f"{server.installation.version}, instructions per statement")
        print(f"{'':16}{'not loaded':>12}{'untracked':>12}{'tracked':>12}")
        for name, query in QUERIES.items():
            bare = cost(server, "", query)
            untracked = cost(server, library, query) / bare - 1
            tracked = cost(server, library, query, track="on") / bare - 1
            print(f"{name:16}{bare:12,.0f}{untracked:+12.2%}{tracked:+12.2%}")

        extra = cost(server, library, "SHOW txcache.context")
        extra -= cost(server, library, "SHOW txcache.version")
        print(f"SHOW txcache.context takes {extra:,.0f} more than SHOW of a constant")


if __name__ == "__main__":
    main()
