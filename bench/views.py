"""Maintained views on the House and School workload of Candan et al., section 6."""

import random
import statistics
import time
from functools import partial
from typing import Any

import psycopg

from bench.harness import cache_on, interleave, medians
from bench.report import Run, Table, Targets, millis, spread
from txcache_cli.embedded.stack import Stack

ROWS = 100_000
LOCATIONS = 1000
SCORES = 1_000_000
SCHEMA = f"""
    SELECT setseed(0);
    CREATE TABLE house (id int PRIMARY KEY, location int, price int);
    CREATE TABLE school (id int PRIMARY KEY, location int, score int);
    INSERT INTO house SELECT n, 1 + random() * {LOCATIONS - 1}, n FROM generate_series(1, {ROWS}) n;
    INSERT INTO school SELECT n, 1 + random() * {LOCATIONS - 1}, random() * {SCORES}
        FROM generate_series(1, {ROWS}) n;
    CREATE INDEX ON house (location);
    CREATE INDEX ON school (location);
    ANALYZE house, school
"""
VIEW = "SELECT * FROM house, school WHERE house.location = school.location AND school.score > %s"
#: A school brings about 100 houses with it, so these give about 1,000, 10,000 and 100,000 rows.
THRESHOLDS = (SCORES - 100, SCORES - 1000, SCORES - 10_000)
INSTANCES = (1000, 10_000)
WAYS = RECOMPUTED, NEW_PIN, PIN_AT_HAND = "Recomputed", "View, new pin", "View, pin at hand"


def measure(run: Run) -> list[Table]:
    targets = Targets()
    with Stack() as stack, psycopg.connect(stack.dsn, autocommit=True) as db:
        db.execute(SCHEMA)
        return [_reads(run, stack, db, targets), _upkeep(run, stack, db, targets), targets]


def _reads(run: Run, stack: Stack, db: psycopg.Connection[Any], targets: Targets) -> Table:
    table = Table(["Rows, and ms for a read after a write", *WAYS])
    with cache_on(stack, near_cache_bytes=2**29) as cache:
        view = cache.view(VIEW)

        def after_a_write(threshold: int, way: str) -> float:
            db.execute(
                "UPDATE house SET price = price + 1 WHERE id = (SELECT house.id FROM house JOIN"
                " school USING (location) WHERE score > %s LIMIT 1)",
                (threshold,),
            )
            with cache.read_only(0):
                if way == PIN_AT_HAND:
                    cache.query("SELECT 1")  # Takes the pin, but no connection.
                started = time.perf_counter()
                if way == RECOMPUTED:
                    rows = db.execute(VIEW, (threshold,)).fetchall()
                else:
                    rows = view(threshold)
            seconds = time.perf_counter() - started
            assert way == RECOMPUTED or set(rows) == set(db.execute(VIEW, (threshold,)))
            return seconds

        for threshold in THRESHOLDS:
            turns = {way: partial(after_a_write, threshold, way) for way in WAYS}
            figures = interleave(turns, 5 if run.quick else 15, run.progress)
            times, rows = medians(figures), len(view(threshold))
            table.add(f"{rows:,}", *(spread(each, millis) for each in figures.values()))
            for way in (NEW_PIN, PIN_AT_HAND):
                targets.at_least(f"{way}, {rows:,} rows", 10, times[RECOMPUTED] / times[way])
        assert cache.stats().functions[VIEW].misses == len(THRESHOLDS)
    return table


def _upkeep(run: Run, stack: Stack, db: psycopg.Connection[Any], targets: Targets) -> Table:
    """A poll's cost for 20 changed rows, as in the paper, with results that are mostly empty."""
    table, chance = Table(["Instances", "Upkeep for 20 changed rows, ms"]), random.Random(1)
    db.execute("CREATE INDEX ON school (score)")  # Only so that making the instances is quick.
    with (
        cache_on(stack, policy="always", near_cache_bytes=2**29) as few,
        cache_on(stack, policy="always", near_cache_bytes=2**29) as many,
    ):
        views = {}
        for cache, count in zip((few, many), INSTANCES, strict=True):
            view = views[f"{count:,}"] = cache, cache.view(VIEW)
            with cache.read_only(0):
                for number in range(count):
                    run.progress(f"making {count:,} instances", number / count)
                    view[1](SCORES - 30 + number * 10_000 // count)

        def catch_up() -> None:
            for cache, view in views.values():
                with cache.read_only(0):
                    view(SCORES + 100 * 10 - 30)

        def upkeep(name: str) -> float:
            catch_up()
            for kind, column in (("house", "price"), ("school", "score")):
                ids = chance.sample(range(1, ROWS), 10)
                db.execute(f"UPDATE {kind} SET {column} = {column} - 1 WHERE id = ANY (%s)", (ids,))
            cache, view = views[name]
            with cache.read_only(0):
                cache.execute("SELECT")  # Waiting for the pin is no part of the upkeep.
                started = time.perf_counter()
                view(SCORES - 30)
                return time.perf_counter() - started

        turns = {name: partial(upkeep, name) for name in views}
        figures = interleave(turns, 5 if run.quick else 15, run.progress)
        assert few.stats().misses + many.stats().misses <= sum(INSTANCES)
    for name, each in figures.items():
        table.add(name, spread(each, millis))
    least, most = map(statistics.median, figures.values())
    targets.at_most("Upkeep, for ten times the instances", 10, most / least)
    return table
