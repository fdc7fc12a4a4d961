import pytest

from tests.sql.reader import Reader

SCHEMA = """
    CREATE TABLE items (id int PRIMARY KEY, a int, b int, title text, views int DEFAULT 0);
    ALTER TABLE items REPLICA IDENTITY FULL;
    CREATE INDEX ON items (a, b);
    INSERT INTO items VALUES (1, 1, 2, 'one'), (2, 1, 3, 'two'), (3, 4, 2, 'three'),
                             (4, NULL, 9, 'four');
    CREATE TABLE notes (id int PRIMARY KEY, item int, body text);
    ALTER TABLE notes REPLICA IDENTITY FULL;
    CREATE INDEX ON notes (item);
    INSERT INTO notes VALUES (1, 1, 'first'), (2, 7, 'orphan');
"""


@pytest.fixture
def reader(cache, db):
    """Makes a Reader, over a database that has the tables `items` and `notes`."""
    db.execute(SCHEMA)
    yield lambda sql, params=None, **options: Reader(cache, db, sql, params, **options)
    db.execute("DROP SCHEMA IF EXISTS early CASCADE")
