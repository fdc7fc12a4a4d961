"""A server process that never outlives this one."""

import os
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from txcache_cli.embedded.lifeline import Lifeline


class Child:
    """Runs in a session of its own, so that Ctrl-C reaches only us and we choose the order."""

    def __init__(
        self,
        command: Sequence[str | Path],
        log_path: Path,
        *,
        when_orphaned: signal.Signals,
        **popen_options: Any,
    ) -> None:
        self._log_path = log_path
        with open(log_path, "ab", opener=open_private) as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stderr=log,
                start_new_session=True,
                **{"stdout": log, **popen_options},
            )
        self._lifeline = Lifeline.signalling(self.process.pid, when_orphaned)

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def last_words(self, lines: int = 15) -> str:
        """The end of what this run has logged."""
        with self._log_path.open("rb") as log:
            log.seek(self._log_start)
            return "\n".join(log.read().decode(errors="replace").splitlines()[-lines:])

    def stop(self, *signals: signal.Signals, patience: float) -> None:
        """Send each signal in turn, and then SIGKILL, until the process has ended."""
        for each in (*signals, signal.SIGKILL):
            self.process.send_signal(each)
            self.process.send_signal(signal.SIGCONT)
            try:
                self.process.wait(patience)
                break
            except subprocess.TimeoutExpired:
                continue
        self._lifeline.cancel()
        if self.process.stdout:
            self.process.stdout.close()


def open_private(path: str, flags: int) -> int:
    """An `opener` for files that only their owner may read."""
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)
