"""A table of counters, and a cache's reads of it."""

import psycopg

from tests.operations.deployment import PATIENCE
from tests.support.waiting import wait_until

READ = "SELECT n FROM ledger WHERE id = %s"
IDS = range(20)


def sql(postgres, query, *params):
    """On a new connection, so that it works after any restart. Gives the first value, if any."""
    with psycopg.connect(postgres.dsn, autocommit=True) as connection:
        cursor = connection.execute(query, params or None)
        row = cursor.fetchone() if cursor.description else None
        return row and row[0]


def create(postgres):
    sql(
        postgres,
        "DROP TABLE IF EXISTS ledger; CREATE TABLE ledger (id int PRIMARY KEY, n int);"
        f"INSERT INTO ledger SELECT generate_series(0, {IDS[-1]}), 0",
    )


def write(postgres, id, n):
    sql(postgres, "UPDATE ledger SET n = %s WHERE id = %s", n, id)


def read(cache, id, staleness=0):
    with cache.read_only(staleness):
        return cache.query(READ, (id,))[0][0]


def computed(cache):
    """How many calls looked in the cache and found nothing."""
    stats = cache.stats()
    return stats.misses - stats.misses_by_cause["bypass"]


def read_until_hit(cache, id, expected):
    """Every answer on the way must be right."""

    def hits():
        before = cache.stats().hits
        assert read(cache, id) == expected
        return cache.stats().hits > before

    wait_until(hits, PATIENCE)


def warm(cache, ids=IDS):
    """Until one pass over `ids` is all hits."""

    def all_hit():
        before = cache.stats().misses
        for id in ids:
            read(cache, id)
        return cache.stats().misses == before

    wait_until(all_hit, PATIENCE)
