"""What a user's type checker infers."""

import subprocess
import sys
from pathlib import Path

# Under --strict, an ignore comment that silences nothing is itself an error.
PROGRAM = """
from typing import Any, assert_type

import txcache

cache, aio = txcache.Cache(), txcache.AsyncCache()

@cache.cacheable
def plain(account: int, *, unit: str = "eur") -> float:
    return 1.0

@cache.cacheable(policy="always", version="2", origins=[txcache.File("rates")])
def with_options(account: int) -> list[str]:
    return []

@aio.cacheable
async def awaited(account: int) -> bytes:
    return b""

@aio.cacheable(version="2")
async def awaited_with_options(account: int) -> bytes:
    return b""

class Bank:
    @cache.cacheable
    def method(self, account: int) -> str:
        return ""

    @aio.cacheable
    async def async_method(self, account: int) -> str:
        return ""

    @staticmethod
    @cache.cacheable
    def static(account: int) -> str:
        return ""

    @classmethod
    @cache.cacheable
    def of_class(cls, account: int) -> str:
        return ""

assert_type(plain(1, unit="usd"), float)
assert_type(plain.uncached(1), float)
assert_type(plain.map([1]), list[float])
assert_type(plain.trace(1), txcache.KeyTrace)
assert_type(with_options(account=1), list[str])
assert_type(Bank().method(1), str)
assert_type(Bank.method(Bank(), 1), str)
assert_type(Bank.static(1), str)
assert_type(Bank().of_class(1), str)
assert_type(cache.query("SELECT 1"), list[tuple[Any, ...]])
assert_type(cache.view("SELECT 1")(), list[tuple[Any, ...]])
plain("1")  # type: ignore[arg-type]
plain.uncached()  # type: ignore[call-arg]
with_options(1, 2)  # type: ignore[call-arg]
Bank().method("1")  # type: ignore[arg-type]
cache.cacheable(policy="never")  # type: ignore[call-overload]

with cache.read_write() as tx:
    assert_type(tx.timestamp, txcache.Timestamp | None)
cache.read_only(30, after=tx.timestamp)

async def main() -> None:
    assert_type(await awaited(1), bytes)
    assert_type(await awaited.uncached(1), bytes)
    assert_type(await awaited.map([1]), list[bytes])
    assert_type(await awaited_with_options(1), bytes)
    assert_type(await Bank().async_method(1), str)
    await awaited("1")  # type: ignore[arg-type]
    await Bank().async_method()  # type: ignore[call-arg]
    async with aio.read_only() as tx:
        await (await tx.execute("SELECT 1")).fetchone()
"""


def test_mypy_sees_through_the_decorator(tmp_path, pytestconfig):
    (tmp_path / "program.py").write_text(PROGRAM)
    kept = pytestconfig.cache.mkdir("mypy") if hasattr(pytestconfig, "cache") else Path("cache")
    command = [sys.executable, "-m", "mypy", "--strict", "--cache-dir", kept, "program.py"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.startswith("Success"), result.stdout + result.stderr
