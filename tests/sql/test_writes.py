"""Every committed write and all DDL is seen, and nothing else costs a hit."""

import psycopg
import pytest

from tests.extension.cases import each, insert, retitle, table
from tests.sql.reader import Case, at_an_older_pin

TITLES = "SELECT title FROM items WHERE a = 1"
NOTES = "SELECT id FROM notes WHERE item = 1"


def referring(action):
    return (
        "DELETE FROM notes WHERE id = 2;"
        f"ALTER TABLE notes ADD FOREIGN KEY (item) REFERENCES items ON DELETE {action}"
    )


def moves(identity):
    return Case(
        TITLES,
        [
            "UPDATE items SET a = 4 WHERE id = 1",
            "UPDATE items SET a = 1 WHERE id = 3",
            "DELETE FROM items WHERE id = 3",
        ],
        setup=f"ALTER TABLE items REPLICA IDENTITY {identity}",
    )


def generated(storage):
    return Case(
        "SELECT id FROM items WHERE twice = 2",
        ["UPDATE items SET views = 1 WHERE id = 1"],
        setup=f"ALTER TABLE items ADD twice int GENERATED ALWAYS AS (views * 2) {storage}",
    )


COPY_OF_ITEMS = "(LIKE items); INSERT INTO {} VALUES (9, 1, 1, 'other')"

WRITES = {
    **{
        f"identity {identity}": moves(identity)
        for identity in ("DEFAULT", "FULL", "NOTHING", "USING INDEX items_pkey")
    },
    "no primary key": Case(
        "TABLE t", ["UPDATE t SET k = 2", "DELETE FROM t"], setup="CREATE TABLE t AS SELECT 1 AS k"
    ),
    "trigger": Case(
        NOTES,
        [retitle(2)],
        setup="""
            CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
                AS 'BEGIN INSERT INTO notes VALUES (3, 1); RETURN NULL; END';
            CREATE TRIGGER note AFTER UPDATE ON items EXECUTE FUNCTION note()
        """,
    ),
    "cascade": Case(NOTES, ["DELETE FROM items"], setup=referring("CASCADE")),
    "SET NULL": Case(NOTES, ["DELETE FROM items"], setup=referring("SET NULL")),
    "MERGE and ON CONFLICT": Case(
        TITLES,
        [
            "MERGE INTO items USING notes ON items.id = item WHEN MATCHED THEN DELETE",
            f"{insert(3)} ON CONFLICT (id) DO UPDATE SET a = 1",
        ],
    ),
    "stored column": generated("STORED"),
    "virtual column": generated("VIRTUAL"),
    "unchanged TOAST": Case(
        "SELECT n FROM t WHERE k = repeat('x', 9000)",
        ["UPDATE t SET n = 2", "ALTER TABLE t REPLICA IDENTITY DEFAULT; UPDATE t SET n = 3"],
        setup=table("t", "k text, n int", "(NULL, 0)")
        + """
            ALTER TABLE t ALTER k SET STORAGE EXTERNAL;
            CREATE INDEX ON t USING hash (k);
            INSERT INTO t VALUES (repeat('x', 9000), 1)
        """,
    ),
    "rollbacks": Case(
        TITLES,
        [f"BEGIN; SAVEPOINT s; {retitle(1)}; RELEASE s; COMMIT"],
        [
            f"BEGIN; {retitle(1)}; ROLLBACK",
            f"BEGIN; SAVEPOINT s; TRUNCATE items; ROLLBACK TO s; {retitle(3)}; COMMIT",
        ],
    ),
    "asynchronous commit": Case(TITLES, [f"SET LOCAL synchronous_commit = off; {retitle(1)}"] * 3),
    "TRUNCATE": Case(TITLES, ["TRUNCATE items"]),
    "swap by rename": Case(
        TITLES,
        ["ALTER TABLE items RENAME TO old; ALTER TABLE new RENAME TO items"],
        setup=f"CREATE TABLE new {COPY_OF_ITEMS.format('new')}",
        prepare=True,
    ),
    "drop and re-create": Case(
        TITLES, ["DROP TABLE items; CREATE TABLE items (a int, title int)"], prepare=True
    ),
    "column changes": Case(
        "SELECT * FROM items WHERE id = 1",
        [
            "ALTER TABLE items ADD extra int DEFAULT 3",
            "ALTER TABLE items ALTER extra TYPE text",
            "ALTER TABLE items DROP b",
        ],
        prepare=True,
    ),
    "replaced view and function": Case(
        "TABLE v",
        [
            "CREATE OR REPLACE FUNCTION f() RETURNS int RETURN 2",
            "CREATE OR REPLACE VIEW v AS SELECT f() + 1 AS k",
        ],
        setup="CREATE FUNCTION f() RETURNS int RETURN 1; CREATE VIEW v AS SELECT f() AS k",
        prepare=True,
    ),
    "new index": Case(
        "SELECT id FROM items WHERE title = 'one'",
        [f"CREATE INDEX ON items (title); {retitle(1)}", "UPDATE items SET title = 'one'"],
    ),
    "enum rename": Case(
        "TABLE t",
        ["ALTER TYPE e RENAME VALUE 'a' TO 'b'"],
        setup="CREATE TYPE e AS ENUM ('a'); CREATE TABLE t AS SELECT 'a'::e AS k",
    ),
    "shadowing, under a prepared statement": Case(
        TITLES,
        [
            f"CREATE TABLE early.items {COPY_OF_ITEMS.format('early.items')}",
            "DROP TABLE early.items",
        ],
        setup="CREATE SCHEMA early",
        settings={"search_path": "early,public"},
        prepare=True,
    ),
}


@each(WRITES)
def test_a_write_is_seen(reader, db, case):
    case.check(reader, db)


def test_copy_is_seen(reader, db):
    query = reader(TITLES)
    query.warm()
    with db.cursor().copy("COPY items (id, a, title) FROM STDIN") as copy:
        copy.write_row((5, 1, "copied"))
    assert ("copied",) in query.read()


def test_upkeep_and_unrelated_ddl_cost_no_hit_and_no_transaction(reader, cache, db):
    chores = [
        "ANALYZE items",
        "VACUUM (FREEZE, ANALYZE) items",
        "CREATE TEMP TABLE items (id serial PRIMARY KEY, body text); DROP TABLE pg_temp.items",
        "ALTER TABLE notes ADD extra serial UNIQUE",
        "TRUNCATE notes",
        "VACUUM FULL notes",
        "DROP TABLE notes",
    ]
    query, unread = reader(TITLES), reader("TABLE items")
    for chore in chores[:3]:
        query.survives(chore)
    with at_an_older_pin(cache):
        for chore in chores:
            db.execute(chore)
        assert unread.call() == unread.truth()
    query.read()
    assert query.was_hit


@pytest.fixture
def elsewhere(stack, db):
    """A connection to another database, whose WAL records our slot never decodes."""
    db.execute("CREATE DATABASE elsewhere")
    with psycopg.connect(stack.dsn, dbname="elsewhere", autocommit=True) as connection:
        yield connection
    db.execute("DROP DATABASE elsewhere WITH (FORCE)")


@pytest.fixture
def titles_as_clerk(reader, db):
    db.execute("CREATE ROLE staff; CREATE ROLE clerk IN ROLE staff; GRANT SELECT ON items TO staff")
    yield reader(TITLES, settings={"role": "clerk"}, prepare=True)
    db.execute("DROP OWNED BY clerk, staff; DROP ROLE clerk, staff")


ROW_SECURITY = """
    ALTER TABLE items ENABLE ROW LEVEL SECURITY;
    CREATE POLICY some_rows ON items TO staff USING (id = 1)
"""


@pytest.mark.parametrize(
    "revocation",
    ["REVOKE SELECT ON items FROM staff", "REVOKE USAGE ON SCHEMA public FROM PUBLIC"],
)
def test_a_revoked_privilege_refuses_the_next_read(titles_as_clerk, revocation):
    titles_as_clerk.sees(revocation)
    assert titles_as_clerk.read() in ("42501", "42P01")


def test_a_changed_policy_filters_the_next_read(titles_as_clerk):
    titles_as_clerk.sees(ROW_SECURITY)
    titles_as_clerk.sees("ALTER POLICY some_rows ON items USING (id = 2)")
    titles_as_clerk.sees("DROP POLICY some_rows ON items")


@pytest.mark.parametrize("connection", ["db", "elsewhere"])
def test_a_changed_role_is_seen_from_any_database(titles_as_clerk, db, connection, request):
    changer = request.getfixturevalue(connection)
    db.execute(ROW_SECURITY)
    titles_as_clerk.sees("ALTER ROLE clerk BYPASSRLS", changer)
    titles_as_clerk.sees("ALTER ROLE clerk NOBYPASSRLS", changer)
    titles_as_clerk.sees("REVOKE staff FROM clerk", changer)
    assert titles_as_clerk.read() == "42501"
