import pytest

from tests.extension.probe import Probe
from txcache_cli.embedded.postgres import Postgres

SETTINGS = {"autovacuum": "off", "jit": "off", "max_prepared_transactions": 2}

SCHEMA = """
    CREATE TABLE items (id int PRIMARY KEY, a int, b int, title text, views int DEFAULT 0);
    ALTER TABLE items REPLICA IDENTITY FULL;
    CREATE INDEX ON items (a, b);
    INSERT INTO items VALUES (1, 1, 2, 'one'), (2, 1, 3, 'two'), (3, 4, 2, 'three'),
                             (4, NULL, 9, 'four');
"""


@pytest.fixture(scope="session")
def shared_probe(pg_config):
    with Postgres(pg_config, settings=SETTINGS) as server:
        probe = Probe(server.dsn)
        probe.db.execute("CREATE ROLE app; CREATE ROLE other")
        yield probe
        probe.close()
        assert "terminated by signal" not in server.log_path.read_text()


@pytest.fixture
def probe(shared_probe):
    """Listening to a database that has only the table `items`."""
    shared_probe.db.execute(f"""
        DROP SCHEMA IF EXISTS public, early CASCADE;
        CREATE SCHEMA public;
        CREATE SCHEMA early;
        GRANT USAGE ON SCHEMA public, early TO PUBLIC;
        {SCHEMA}
    """)
    shared_probe.listen()
    yield shared_probe
    shared_probe.reset()
