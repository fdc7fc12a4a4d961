"""The clock that freshness is judged on."""

import time
from collections.abc import Callable
from functools import partial

#: Seconds that never run backwards. Where the system allows, they go on while it is suspended.
now: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)
