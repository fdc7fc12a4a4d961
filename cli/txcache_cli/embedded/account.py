"""The operating-system user that PostgreSQL runs as, since it refuses to run as root."""

import os
import pwd
import shutil
import subprocess
from pathlib import Path
from typing import Any

from txcache_cli.installation import Installation


class Account:
    """The current user or, for root, `nobody`."""

    def __init__(self) -> None:
        self._other = pwd.getpwnam("nobody") if os.geteuid() == 0 else None

    @property
    def popen_options(self) -> dict[str, Any]:
        if self._other is None:
            return {}
        return {"user": self._other.pw_uid, "group": self._other.pw_gid, "extra_groups": []}

    def can_run(self, path: str | Path) -> bool:
        """Whether this user may execute a file, or enter a folder."""
        if self._other is None:
            return os.access(path, os.X_OK)
        return subprocess.run(["test", "-x", path], **self.popen_options).returncode == 0

    def owns(self, path: Path) -> bool:
        return path.stat().st_uid == (self._other.pw_uid if self._other else os.geteuid())

    def give(self, path: Path) -> None:
        if self._other is not None:
            os.chown(path, self._other.pw_uid, self._other.pw_gid, follow_symlinks=False)

    def reachable_bindir(self, installation: Installation, scratch: Path) -> Path:
        """The installation's programs, copied to `scratch` if they are out of this user's reach.

        That is the case for a virtual environment in root's home.
        """
        if self.can_run(installation.bindir / "postgres"):
            return installation.bindir

        # PostgreSQL finds its files by relative paths, so the copy keeps the layout.
        folders = [installation.bindir, installation.pkglibdir, installation.sharedir]
        package = installation.bindir.parents[1]
        folders += [package.with_name(f"{package.name}.libs")]  # where a wheel keeps libpq
        for folder in filter(Path.is_dir, folders):
            shutil.copytree(folder, _beneath(scratch, folder), dirs_exist_ok=True)
        for copied in scratch.rglob("*"):
            copied.chmod(0o755)
        return _beneath(scratch, installation.bindir)


def _beneath(root: Path, absolute: Path) -> Path:
    return root / absolute.relative_to("/")
