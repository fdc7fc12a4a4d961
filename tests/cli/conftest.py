import os
import subprocess
import sys

import psycopg
import pytest
from psycopg.conninfo import make_conninfo


class Command:
    """Runs `txcache` as a user would, in an empty folder and with no TXCACHE_ variables."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def start(self, *arguments, **variables):
        env = {name: value for name, value in os.environ.items() if not name.startswith("TXCACHE_")}
        process = subprocess.Popen(
            [sys.executable, "-m", "txcache_cli", *map(str, arguments)],
            cwd=self.folder,
            env=env | {name: str(value) for name, value in variables.items()},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def __call__(self, *arguments, **variables):
        process = self.start(*arguments, **variables)
        stdout, stderr = process.communicate()
        assert "Traceback" not in stderr, stderr
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def error(self, *arguments, **variables):
        result = self(*arguments, **variables)
        assert result.returncode != 0, result.stdout
        return result.stderr


@pytest.fixture
def cli(tmp_path):
    command = Command(tmp_path)
    yield command
    for process in command.started:
        with process:
            process.kill()


@pytest.fixture
def unwatched_dsn(stack):
    """A new database on the shared server, for a test that starts its own pincushion."""
    with psycopg.connect(stack.dsn, autocommit=True) as connection:
        connection.execute("CREATE DATABASE unwatched")
        yield make_conninfo(stack.dsn, dbname="unwatched")
        connection.execute("DROP DATABASE unwatched WITH (FORCE)")
