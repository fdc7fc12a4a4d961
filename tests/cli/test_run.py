import signal
import sys

import pytest

from tests.cli.processes import descendants, wait_until_gone
from tests.support.waiting import wait_until

APPLICATION = """
import sys, txcache
cache = txcache.Cache()
with cache.read_only():
    print(cache.execute("SELECT count(*) FROM pg_stat_user_tables").fetchone()[0], sys.argv[1])
sys.exit(7)
"""


def test_the_command_gets_a_stack_its_own_options_and_the_last_word(cli):
    (cli.folder / "app.py").write_text(APPLICATION)
    result = cli("run", sys.executable, "app.py", "--nodes", TXCACHE_DSN="dbname=not_this_one")
    assert (result.returncode, result.stdout) == (7, "0 --nodes\n"), result.stderr


@pytest.mark.parametrize(
    ("how", "status"),
    [(signal.SIGTERM, 143), (signal.SIGKILL, -signal.SIGKILL)],
    ids=["terminated", "killed"],
)
def test_nothing_is_left_behind(cli, how, status):
    process = cli.start("run", "--", "sh", "-c", "echo started; exec sleep 60", TMPDIR=cli.folder)
    assert process.stdout.readline() == "started\n"
    started = descendants(process)
    process.send_signal(how)
    assert process.wait() == status
    wait_until_gone(started)
    wait_until(lambda: not any(cli.folder.iterdir()))


def test_an_interrupted_start_leaves_nothing_behind(cli):
    process = cli.start("run", "true")
    next(line for line in process.stderr if "Starting the pincushion" in line)
    started = descendants(process)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130
    wait_until_gone(started)


def test_a_missing_command_is_reported_before_anything_starts(cli):
    result = cli("run", "--", "no-such-command")
    assert result.returncode == 127
    assert result.stderr.startswith("Error: `no-such-command` was not found")
