"""The logic that every part of txcache shares. No I/O, threads or clock: time is an input."""
