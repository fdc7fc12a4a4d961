"""Clean-up that happens even if this process is killed."""

import signal
import subprocess
from pathlib import Path
from typing import Self


class Lifeline:
    """A shell that blocks on a pipe from this process, and runs a script if the pipe closes.

    Linux's parent-death signal would not do: it fires when the starting *thread* ends.
    """

    def __init__(self, script: str, *arguments: str) -> None:
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", f"read -r _; {script}", "txcache-lifeline", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    @classmethod
    def signalling(cls, pid: int, stop: signal.Signals) -> Self:
        # A frozen process acts on the signal only once it is continued.
        return cls('kill -s "$1" "$2"; kill -s CONT "$2"', stop.name.removeprefix("SIG"), str(pid))

    @classmethod
    def removing(cls, directory: Path) -> Self:
        # The pause lets a server that lives there finish writing.
        return cls('sleep 1; rm -rf -- "$1"', str(directory))

    def cancel(self) -> None:
        with self._shell:
            self._shell.kill()
