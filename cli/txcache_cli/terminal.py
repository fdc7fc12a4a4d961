"""How a foreground command talks to its user, and how it is told to stop."""

import json
import logging
import signal
import sys
from types import FrameType


def show_progress() -> None:
    """Send our progress messages to stderr, which leaves stdout to the command's result."""
    logger = logging.getLogger("txcache_cli")
    logger.handlers = [logging.StreamHandler()]
    logger.setLevel(logging.INFO)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def exit_on_termination() -> None:
    """Unwind on SIGTERM and SIGHUP as on Ctrl-C, so that servers are stopped in order."""

    def leave(number: int, _frame: FrameType | None) -> None:
        sys.exit(128 + number)

    for each in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
            signal.signal(each, leave)
