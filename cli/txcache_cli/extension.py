"""Compiles the PostgreSQL extension.

This calls the compiler itself. PGXS would need make, and repeats the flags of the compiler that
built PostgreSQL, which the local one may not know.
"""

import fcntl
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from txcache_cli.installation import Installation
from txcache_core.errors import Error

log = logging.getLogger(__name__)

# PostgreSQL's headers rely on these semantics.
_FLAGS = ["-O2", "-g", "-fPIC", "-fno-strict-aliasing", "-fwrapv", "-D_GNU_SOURCE"]


def source_directory() -> Path:
    """Wheels carry the sources inside this package; a checkout has them at its top."""
    package = Path(__file__).resolve().parent
    packaged = package / "pg_ext"
    return packaged if packaged.is_dir() else package.parents[1] / "pg_ext"


def library_name(installation: Installation) -> str:
    is_dylib = sys.platform == "darwin" and installation.major >= 16
    return "txcache.dylib" if is_dylib else "txcache.so"


def required_settings(installation: Installation) -> dict[str, str]:
    settings = {"shared_preload_libraries": "txcache", "wal_level": "logical"}
    # Recent minor releases refuse a plugin that is not listed; older ones refuse the setting.
    if installation.knows_setting("output_plugin_libraries"):
        settings["output_plugin_libraries"] = "pgoutput, test_decoding, txcache"
    return settings


def build(installation: Installation) -> Path:
    """Return the compiled library, from the user's cache folder unless an input has changed."""
    command = _compiler_command(installation)
    folder = _cache_directory() / f"pg{installation.major}-{_fingerprint(installation, command)}"
    library = folder / library_name(installation)
    if library.exists():
        return library

    _check_prerequisites(installation, compiler=command[0])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise Error(
            f"Cannot write to {folder}: {error.strerror}. Set XDG_CACHE_HOME to a writable folder."
        ) from error
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            log.info("Compiling the extension for %s (only this once)", installation.version)
            _compile(command, library)
    return library


def _compiler_command(installation: Installation) -> list[str]:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    is_macos = sys.platform == "darwin"
    linking = ["-bundle", "-undefined", "dynamic_lookup"] if is_macos else ["-shared"]
    headers = ["-isystem", str(installation.includedir_server)]
    user_flags = shlex.split(os.environ.get("CFLAGS", ""))
    return [*compiler, *_FLAGS, *linking, *headers, *user_flags]


def _cache_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "txcache"


def _fingerprint(installation: Installation, command: list[str]) -> str:
    digest = hashlib.sha256(repr([installation.version, platform.machine(), command]).encode())
    for source in sorted(source_directory().glob("*.[ch]")):
        digest.update(source.name.encode() + b"\0" + source.read_bytes() + b"\0")
    return digest.hexdigest()[:16]


def _check_prerequisites(installation: Installation, compiler: str) -> None:
    if shutil.which(compiler) is None:
        raise Error(
            f"Building the extension needs a C compiler, and `{compiler}` was not found. Install "
            "one (Debian and Ubuntu: apt install gcc libc6-dev), or name yours in CC."
        )
    if not (installation.includedir_server / "postgres.h").exists():
        raise Error(
            f"PostgreSQL's server headers are not in {installation.includedir_server}. Install "
            f"them (Debian and Ubuntu: apt install postgresql-server-dev-{installation.major})."
        )


def _compile(command: list[str], library: Path) -> None:
    # Readers take no lock, so the library must appear whole.
    partial = library.with_suffix(".partial")
    sources = sorted(source_directory().glob("*.c"))
    result = subprocess.run([*command, *sources, "-o", partial], capture_output=True, text=True)
    if result.returncode != 0:
        raise Error(f"The extension did not compile:\n{result.stderr.strip()}")
    partial.replace(library)
