import pytest

from tests.support.installed import MAJORS, pg_config_of


@pytest.fixture(scope="session", params=MAJORS, ids="pg{}".format)
def pg_config(request):
    """Runs a test once for each supported PostgreSQL."""
    return pg_config_of(request.param)
