"""A query, the writes that must invalidate it, and the writes that it must survive."""

from dataclasses import dataclass, field

import psycopg
import pytest


@dataclass
class Case:
    query: str
    hit_by: list = field(default_factory=list)
    survives: list = field(default_factory=list)
    setup: str = ""
    settings: str = ""
    params: list | None = None
    prepare: bool = False
    plan: str = ""
    needs: str = "true"

    def read(self, probe):
        return probe.read(self.query, self.params, prepare=self.prepare, settings=self.settings)

    def check(self, probe):
        if not probe.value(f"SELECT {self.needs}"):
            pytest.skip(f"needs {self.needs}")
        probe.write(self.setup)
        if self.plan:
            explained = probe.read(f"EXPLAIN {self.query}", self.params, settings=self.settings)
            assert self.plan in str(explained.rows)

        for write in self.survives:
            before = self.read(probe)
            assert not before.is_hit_by(probe.write(write)), write
            assert self.outcome(probe) == unordered(before.rows), write
        for write in self.hit_by:
            before = self.read(probe)
            commits = probe.write(write)
            assert before.is_hit_by(commits), write
            assert self.outcome(probe) != unordered(before.rows), f"changes nothing: {write}"
            # A result is also taken to be valid backwards from its snapshot.
            if isinstance(self.outcome(probe), list) and (after := self.read(probe)).kind != "U":
                assert after.is_hit_by(commits), write

    def outcome(self, probe):
        try:
            return unordered(self.read(probe).rows)
        except psycopg.ProgrammingError as error:
            return error.sqlstate


def unordered(rows):
    return sorted(map(repr, rows))


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases.keys())


def without(*methods):
    return ";".join(f"SET LOCAL enable_{method} = off" for method in methods)


def has_extension(name):
    return f"EXISTS (SELECT FROM pg_available_extensions WHERE name = '{name}')"


def since(major):
    return f"current_setting('server_version_num')::int >= {major}0000"


def table(name, columns, rows, index=None):
    """SQL for a table with REPLICA IDENTITY FULL."""
    return f"""
        CREATE TABLE {name} ({columns});
        ALTER TABLE {name} REPLICA IDENTITY FULL;
        {f"CREATE INDEX ON {name} ({index});" if index else ""}
        INSERT INTO {name} VALUES {rows};
    """


def insert(id, a="NULL", b="NULL"):
    return f"INSERT INTO items VALUES ({id}, {a}, {b}, 'new')"


def retitle(id):
    return f"UPDATE items SET title = title || '!' WHERE id = {id}"
