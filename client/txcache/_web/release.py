"""A digest of one release of an application.

A page is made by routers, templates and middleware that are found by name, which hashing a
function's code cannot follow. So its key has the content of whole folders instead.
"""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from txcache._errors import InvalidArgument


def release_digest(version: str | None, files: Iterable[str | os.PathLike[str]]) -> bytes:
    # The name of a package's metadata folder has its version, and is much quicker to read.
    packages = sorted(
        {
            metadata.name
            for folder in sys.path
            if folder
            for metadata in Path(folder).glob("*.*-info")
        }
    )
    parts: list[object] = [version, sys.version_info[:3], packages]
    for root in map(Path, files):
        if not root.exists():
            raise InvalidArgument(
                f"files= names {root.absolute()}, which does not exist. List the folders that hold"
                " the application's code and templates."
            )
        for path in _files_under(root):
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").digest()
            parts.append((path.relative_to(root).as_posix(), content))
    return hashlib.sha256(repr(parts).encode()).digest()


def _files_under(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif path.is_dir():
        for child in sorted(path.iterdir()):
            if not child.name.startswith(".") and child.name != "__pycache__":
                yield from _files_under(child)
