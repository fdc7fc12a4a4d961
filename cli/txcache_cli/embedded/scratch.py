"""Temporary folders that are removed even if this process is killed."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from txcache_cli.embedded.lifeline import Lifeline


@contextmanager
def scratch_directory(parent: str | None = None) -> Iterator[Path]:
    directory = Path(tempfile.mkdtemp(prefix="txcache-", dir=parent))
    lifeline = Lifeline.removing(directory)
    try:
        yield directory
    finally:
        shutil.rmtree(directory, ignore_errors=True)
        lifeline.cancel()
