import pytest

from tests.web.sites import KINDS, Site


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def serve(kind, stack, db):
    """Makes a site. Unless it is given a staleness, it sees all that has committed."""
    db.execute("CREATE TABLE notes (id int PRIMARY KEY, body text)")
    db.execute("INSERT INTO notes VALUES (1, 'old'), (2, 'old')")
    connection = {"pincushion": stack.pincushion, "secret": stack.secret, "policy": "always"}
    sites = []

    def serve(handler, cache=connection, **options):
        sites.append(Site(kind, handler, {"dsn": stack.dsn} | cache, **{"staleness": 0} | options))
        return sites[-1]

    yield serve
    for site in sites:
        site.close()
