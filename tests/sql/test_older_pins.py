"""PostgreSQL reads an old snapshot through the current schema, which can show what never was."""

import pytest

import txcache
from tests.extension.cases import insert, retitle
from tests.sql.reader import at_an_older_pin, without

CHILD = "CREATE TABLE child () INHERITS (items); INSERT INTO child (id, b) VALUES (9, NULL)"

#: The setup, the DDL, and a query that PostgreSQL would get wrong at a snapshot between the two.
BREAKS = {
    "created": ("", "CREATE TABLE t AS SELECT 1", "TABLE t"),
    "truncated": ("", f"TRUNCATE items; {insert(5)}", "TABLE items"),
    "rewritten": ("", "ALTER TABLE items ALTER a TYPE bigint", "TABLE items"),
    "refreshed": (
        "CREATE MATERIALIZED VIEW m AS TABLE items",
        f"{insert(5)}; REFRESH MATERIALIZED VIEW m",
        "TABLE m",
    ),
    "child made NOT NULL, and so not scanned": (
        CHILD,
        "UPDATE child SET b = 0; ALTER TABLE child ALTER b SET NOT NULL",
        "SELECT id FROM items WHERE b IS NULL",
    ),
    "partial unique index made whole": (
        "CREATE UNIQUE INDEX ON items (a) WHERE b = 9",
        "DELETE FROM items WHERE id = 2; CREATE UNIQUE INDEX ON items (a)",
        "SELECT notes.id FROM notes LEFT JOIN items ON a = item",
    ),
}
each_break = pytest.mark.parametrize(("setup", "ddl", "sql"), BREAKS.values(), ids=BREAKS.keys())


@each_break
def test_a_transaction_that_has_read_loses_its_snapshot(reader, cache, db, setup, ddl, sql):
    db.execute(setup)
    query = reader(sql)
    with pytest.raises(txcache.SnapshotLost), at_an_older_pin(cache):
        db.execute(ddl)
        query.call()
    query.read()
    assert not query.was_hit


@each_break
def test_a_transaction_that_has_not_read_moves_on(reader, cache, db, setup, ddl, sql):
    db.execute(setup)
    query = reader(sql)
    with cache.read_only(0) as tx:
        assert tx.connection  # which opens the database at the pin
        db.execute(ddl)
        assert query.call() == query.truth()


def test_a_replaced_view_is_used_at_once(reader, cache, db):
    db.execute("CREATE VIEW v AS SELECT id FROM items WHERE id = 1")
    query = reader("TABLE v")
    with at_an_older_pin(cache):
        db.execute(f"CREATE OR REPLACE VIEW v AS SELECT id FROM items WHERE id > 3; {insert(5)}")
        assert query.call() == [(4,)]
    assert query.read() == [(4,), (5,)]


def test_a_prepared_plan_does_not_bring_its_new_index_to_an_older_pin(reader, cache, db):
    """The pool has one connection, which prepares the plan at a newer pin and then goes back."""
    settings = without("seqscan")
    query = reader("SELECT id FROM items WHERE title = 'one'", settings=settings, prepare=True)
    with cache.read_only(0, settings=settings):
        cache.query("SELECT 1")
    with cache.read_only(0, settings=settings):
        cache.query("SELECT 1")  # a hit, which takes no connection
        db.execute(retitle(1))
        db.execute("CREATE INDEX ON items (title)")
        assert query.read() == []
        assert query.call() == [(1,)]
