"""One query, read through the cache as a user would, and compared with the database each time."""

from contextlib import contextmanager
from dataclasses import dataclass, field

import psycopg
import pytest


class Reader:
    def __init__(self, cache, db, sql, params=None, *, settings=None, prepare=None):
        self.cache, self.db, self.settings = cache, db, settings or {}
        self._statement = sql, params

        @cache.cacheable
        def fetch(sql, params):
            with cache.read_only() as tx:
                return tx.connection.execute(sql, params, prepare=prepare).fetchall()

        self._fetch = fetch

    def call(self):
        """Within a transaction of the caller's."""
        return _unordered(self._fetch(*self._statement))

    def read(self):
        """Its rows, or the SQLSTATE with which both the cache and the database refuse."""
        hits = self.cache.stats().hits
        with self.cache.read_only(0, settings=self.settings):
            found = _outcome(self.call)
        self.was_hit = self.cache.stats().hits > hits
        assert found == _outcome(self.truth)
        return found

    def truth(self):
        with self.db.transaction():
            for setting in self.settings.items():
                self.db.execute("SELECT set_config(%s, %s, true)", setting)
            return _unordered(self.db.execute(*self._statement, prepare=False).fetchall())

    def warm(self):
        self.read()
        found = self.read()
        assert self.was_hit, self.explain()
        return found

    def survives(self, write):
        self.warm()
        self.db.execute(write)
        self.read()
        assert self.was_hit, f"{write}\n{self.explain()}"

    def sees(self, write, db=None):
        before = self.warm()
        (db or self.db).execute(write)
        assert self.read() != before, f"changes nothing: {write}"

    def explain(self):
        with self.cache.read_only(0, settings=self.settings):
            return self.cache.explain(self._fetch, *self._statement)


@dataclass
class Case:
    sql: str
    sees: list
    survives: list = field(default_factory=list)
    setup: str = ""
    params: tuple | None = None
    settings: dict | None = None
    prepare: bool | None = None

    def check(self, reader, db):
        try:
            db.execute(self.setup)
        except psycopg.errors.FeatureNotSupported as error:
            pytest.skip(str(error))
        query = reader(self.sql, self.params, settings=self.settings, prepare=self.prepare)
        for write in self.survives:
            query.survives(write)
        for write in self.sees:
            query.sees(write)


@contextmanager
def at_an_older_pin(cache):
    """A transaction that has read something, and so cannot move on. It holds no locks."""
    with cache.read_only(0):
        cache.query("SELECT 1")
        yield


def without(*methods):
    return {f"enable_{method}": "off" for method in methods}


def _outcome(read):
    try:
        return read()
    except psycopg.ProgrammingError as error:
        return error.sqlstate


def _unordered(rows):
    return sorted(rows, key=repr)
