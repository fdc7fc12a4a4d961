import os
import signal
import stat
import subprocess

import psycopg
from psycopg.conninfo import make_conninfo

from tests.cli.processes import descendants, wait_until_gone


def start(cli, *arguments, **variables):
    process = cli.start("up", *arguments, **variables)
    assert process.stdout.readline().startswith("Ready"), process.stderr.read()
    return process


def source(env_file):
    """The variables that a shell exports after reading the file."""
    output = subprocess.check_output(["/bin/sh", "-c", '. "$0"; env', env_file], env={}, text=True)
    return dict(line.split("=", 1) for line in output.splitlines() if line.startswith("TXCACHE_"))


def test_data_and_variables_survive_a_restart(cli):
    env_file = cli.folder / ".txcache" / "env"
    first = start(cli, TXCACHE_NODES=0)
    variables = source(env_file)
    assert variables.keys() == {"TXCACHE_DSN", "TXCACHE_PINCUSHION", "TXCACHE_SECRET"}
    assert stat.S_IMODE(env_file.stat().st_mode) == 0o600
    with psycopg.connect(variables["TXCACHE_DSN"]) as connection:
        connection.execute("CREATE TABLE kept AS SELECT 42 AS n")
    assert "Another `txcache up`" in cli.error("up")

    started = descendants(first)
    first.terminate()
    assert first.wait() == 143
    wait_until_gone(started)

    # As in a shell that has sourced the file.
    second = start(cli, "--nodes", 0, TXCACHE_DSN=variables["TXCACHE_DSN"])
    assert source(env_file) == variables
    with psycopg.connect(variables["TXCACHE_DSN"]) as connection:
        assert connection.execute("SELECT n FROM kept").fetchone() == (42,)
    second.send_signal(signal.SIGINT)
    assert second.wait() == 130


def test_it_uses_a_given_database_and_stops_when_a_server_dies(cli, unwatched_dsn):
    dsn = make_conninfo(unwatched_dsn, application_name="it's $HOME")
    process = start(cli, "--dir", "my stack", "--dsn", dsn)
    assert source(cli.folder / "my stack" / "env")["TXCACHE_DSN"] == dsn
    assert not (cli.folder / "my stack" / "data").exists()

    started = descendants(process)
    (node,) = (each for each in started if "node" in each.cmdline())
    os.kill(node.pid, signal.SIGKILL)
    assert process.wait() == 1
    assert "node-1.log" in process.stderr.read()
    wait_until_gone(started)


def test_a_file_in_the_folders_place_is_named(cli):
    (cli.folder / "taken").touch()
    assert "Pass another --dir" in cli.error("up", "--dir", "taken")
