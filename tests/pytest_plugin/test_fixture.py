import os
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.support.docs import python_blocks

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
(PLUGIN,) = PROJECT["entry-points"]["pytest11"].values()

APPLICATION = """
import txcache

cache = txcache.Cache()

@cache.cacheable
def total():
    return cache.execute("SELECT sum(n) FROM numbers").fetchone()[0]
"""

ITS_TESTS = """
import pathlib
import psycopg
from shop import cache, total

def test_total(txcache_stack):
    with psycopg.connect(txcache_stack.dsn, autocommit=True) as db:
        db.execute("DROP TABLE IF EXISTS numbers; CREATE TABLE numbers (n int)")
        for n in range(1, 11):
            db.execute("INSERT INTO numbers VALUES (1)")
            txcache_stack.catch_up()
            assert total() == total() == n
        folder = db.execute("SHOW data_directory").fetchone()[0]
    assert cache.stats().hits >= 10
    pathlib.Path("folder").write_text(folder)
"""


def python(*args, cwd=None, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("TXCACHE_")}
    command = [sys.executable, *args]
    done = subprocess.run(command, cwd=cwd, env=env | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_project_gets_a_stack_that_is_gone_afterwards(tmp_path):
    (tmp_path / "shop.py").write_text(APPLICATION)
    (tmp_path / "test_shop.py").write_text(ITS_TESTS)
    (example,) = python_blocks("docs/testing.md")
    (tmp_path / "test_example.py").write_text(example)

    output = python("-m", "pytest", "-p", PLUGIN, cwd=tmp_path, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")

    assert "2 passed" in output
    assert not Path((tmp_path / "folder").read_text()).exists()


def test_loading_the_plugin_imports_nothing_heavy():
    modules = python("-c", f"import sys, {PLUGIN}; print(*sys.modules)").split()

    assert PLUGIN in modules
    assert not {"txcache", "grpc", "psycopg", "typer"} & set(modules)


def test_the_off_switch_needs_only_a_database(stack, db):
    db.execute("CREATE TABLE numbers AS SELECT 7 AS n")
    program = APPLICATION + "print(total(), total(), cache.stats().hits)"

    assert python("-c", program, TXCACHE_DSN=stack.dsn, TXCACHE_DISABLED="1") == "7 7 0\n"
