"""A pincushion or a cache node, run as a child process."""

import os
import selectors
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from txcache_cli.embedded.child import Child
from txcache_core.errors import Error

_READY = "ready on "
_START_TIMEOUT = 60.0


class Daemon:
    """Takes a free loopback port at its first start, and keeps it from then on."""

    def __init__(
        self,
        command: str,
        arguments: Sequence[str],
        *,
        env: Mapping[str, str],
        log_path: Path,
        port: int = 0,
    ) -> None:
        self.command = command
        self.arguments = list(arguments)
        self.env = dict(env)
        self.log_path = log_path
        self.address = f"127.0.0.1:{port}"
        self._child: Child | None = None

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.running

    @property
    def pid(self) -> int:
        return self._started().process.pid

    @property
    def log(self) -> str:
        """All that the daemon has logged, over all its runs."""
        return self.log_path.read_text(errors="replace")

    def start(self) -> None:
        if not self.running:
            self.launch()
            self.wait_until_ready()

    def launch(self) -> None:
        """Start without waiting, so that several daemons can load at once."""
        self.stop()
        # -P keeps the working directory's files from shadowing our imports.
        program = [sys.executable, "-P", "-m", "txcache_cli", self.command]
        self._child = Child(
            [*program, "--listen", self.address, *self.arguments],
            self.log_path,
            when_orphaned=signal.SIGTERM,
            stdout=subprocess.PIPE,
            env=os.environ | self.env,
        )

    def wait_until_ready(self) -> None:
        child = self._started()
        stdout = child.process.stdout
        assert stdout is not None
        with selectors.DefaultSelector() as selector:
            selector.register(stdout, selectors.EVENT_READ)
            answered = selector.select(_START_TIMEOUT)
        line = stdout.readline().decode().strip() if answered else ""
        if not line.startswith(_READY):
            self.stop()
            outcome = "did not start" if answered else f"was not ready in {_START_TIMEOUT:.0f} s"
            raise Error(f"The {self.command} {outcome}. Its log ends:\n{child.last_words()}")
        self.address = line.removeprefix(_READY)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self._child is not None:
            self._child.stop(how, patience=10)

    def kill(self) -> None:
        self.stop(signal.SIGKILL)

    def restart(self) -> None:
        self.stop()
        self.start()

    def _started(self) -> Child:
        if self._child is None:
            raise Error(f"The {self.command} has not been started.")
        return self._child
