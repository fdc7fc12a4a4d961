"""A reader process: random transactions through an adapter, each written down."""

import pkgutil
import time
from contextlib import closing
from random import Random

from tests.consistency.oracle import DEFAULT_STALENESS
from tests.consistency.records import Observation
from tests.consistency.workload import Plan, random_reads

_MAX_TRANSACTIONS = 100_000


def read(number, board, seed, adapter_name, options, stalenesses):
    random = Random(f"reader {number} {seed}")
    observations = []
    previous = timestamp = None
    hits = misses = 0
    with closing(pkgutil.resolve_name(adapter_name)(**options)) as adapter:
        while board.running and len(observations) < _MAX_TRANSACTIONS:
            after = after_commit = after_reading = None
            if (chance := random.random()) < 0.1:
                commits, after = board.latest_timestamp()
                after_commit = (0, commits)
            elif chance < 0.2 and timestamp and not previous.after_reading:
                after, after_reading = str(timestamp), previous
            plan = Plan(random_reads(random), _within_run(random.choice(stalenesses), board), after)
            seen = Observation(
                plan, time.monotonic(), after_commit=after_commit, after_reading=after_reading
            )
            try:
                results, timestamp = adapter.run(plan)
            except Exception as error:
                seen.error, seen.message, timestamp = type(error).__name__, str(error), None
            else:
                seen.results = tuple(tuple(map(tuple, rows)) for rows in results)
            seen.ended = time.monotonic()

            total_hits, total_misses = adapter.counts()
            seen.hits, seen.misses = total_hits - hits, total_misses - misses
            hits, misses, previous = total_hits, total_misses, seen
            observations.append(seen)
            board.hits[number] = hits
            (board.errors if seen.error else board.transactions)[number] += 1
            time.sleep(0.02 if seen.error else 0.001)
    return observations


def _within_run(staleness, board):
    """Any more would rightly reach an earlier run's tables, of which the oracle knows nothing."""
    age = time.monotonic() - board.tables_made_at.value
    return age if age < (DEFAULT_STALENESS if staleness is None else staleness) else staleness
