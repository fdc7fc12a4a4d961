import psycopg
import pytest

from tests.operations.deployment import Deployment
from tests.operations.fault_run import ENV
from txcache_cli.embedded.postgres import Postgres


@pytest.fixture(scope="session")
def shared_postgres():
    with Postgres() as postgres:
        yield postgres


@pytest.fixture(scope="module")
def postgres(shared_postgres):
    shared_postgres.start()  # An earlier test may have left it stopped.
    return shared_postgres


@pytest.fixture(scope="module")
def shared_deployment(postgres, tmp_path_factory):
    with Deployment(postgres, tmp_path_factory.mktemp("logs"), env=ENV) as deployment:
        yield deployment


@pytest.fixture
def deployment(shared_deployment):
    """Two pincushions and two nodes, recovered from whatever the last test did to them."""
    shared_deployment.settle()
    return shared_deployment


@pytest.fixture
def db(postgres):
    with psycopg.connect(postgres.dsn, autocommit=True) as connection:
        yield connection
