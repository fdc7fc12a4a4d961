"""Roles, search paths, time zones and tenants never share an entry or a prepared statement."""

from datetime import UTC, datetime

import psycopg
import pytest

import txcache
from tests.client.support import BALANCE, done, fresh, hits_and_misses, scalar, stats_of

#: More runs than psycopg makes before it prepares a statement.
OFTEN = range(8)
NOON = "SELECT timestamptz '2020-01-01 12:00', %s::int"
UTC_ZONE, TOKYO = {"timezone": "UTC"}, {"TimeZone": "Asia/Tokyo"}


@pytest.fixture
def roles(db, accounts):
    db.execute("""
        CREATE ROLE client_ann LOGIN PASSWORD 'ann';
        CREATE ROLE client_bob LOGIN PASSWORD 'bob';
        GRANT SELECT ON accounts TO client_ann, client_bob;
    """)
    yield
    db.execute("DROP OWNED BY client_ann, client_bob; DROP ROLE client_ann, client_bob")


@pytest.fixture
def schemas(db):
    for name in ("acme", "zeta"):
        db.execute(f"""
            CREATE SCHEMA {name};
            CREATE TYPE {name}.plan AS ENUM ('{name}');
            CREATE TABLE {name}.owner AS SELECT '{name}'::{name}.plan AS plan;
        """)
    yield
    db.execute("DROP SCHEMA acme, zeta CASCADE")


@pytest.fixture
def ask(either, salt):
    """Its last argument makes a call a miss without changing the SQL."""

    @either.cacheable(version=salt)
    async def ask(sql, params=None, _attempt=0):
        return await scalar(either, sql, params)

    return ask


async def assert_kept_apart(cache, ask, sql, cases):
    for _ in range(2):
        for settings, expected in cases:
            assert await fresh(cache, ask, sql, settings=settings) == expected
    assert hits_and_misses(cache, ask) == (len(cases), len(cases))


async def test_roles(either, ask, roles):
    cases = [({"role": name}, name) for name in ("client_ann", "client_bob")]
    await assert_kept_apart(either, ask, "SELECT current_user", [*cases, (None, "postgres")])


async def test_search_paths(either, ask, schemas):
    cases = [({"search_path": name}, name) for name in ("acme", "zeta")]
    await assert_kept_apart(either, ask, "SELECT plan FROM owner", cases)


async def test_time_zones(either, ask):
    sql = "SELECT to_char(to_timestamp(0), 'HH24')"
    await assert_kept_apart(either, ask, sql, [(UTC_ZONE, "00"), (TOKYO, "09")])


async def test_tenants_under_row_security(either, ask, roles, db):
    db.execute("""
        ALTER TABLE accounts ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON accounts USING (id::text = current_setting('app.tenant', true));
    """)
    cases = [({"role": "client_ann", "app.tenant": n}, n) for n in (7, 8)]
    cases += [({"role": "client_ann", "app.tenant": "it's"}, None), ({"role": "client_ann"}, None)]
    await assert_kept_apart(either, ask, "SELECT sum(id) FROM accounts", cases)


def test_logins_and_connection_options(connect, stack, roles, salt):
    sql = f"SELECT current_user, to_char(to_timestamp(0), 'HH24') -- {salt}"
    for name, zone, hour in [("ann", "UTC", "00"), ("bob", "UTC", "00"), ("bob", "Japan", "09")]:
        dsn = psycopg.conninfo.make_conninfo(
            stack.dsn, user=f"client_{name}", password=name, options=f"-c timezone={zone}"
        )
        with connect(txcache.Cache, dsn) as cache:
            assert cache.query(sql) == cache.query(sql) == [(f"client_{name}", hour)]
            assert cache.stats().hits == 1


async def test_a_revoked_role_is_refused_what_it_had_cached(either, balance, roles, db):
    await fresh(either, balance, 1, settings={"role": "client_ann"})
    db.execute("REVOKE SELECT ON accounts FROM client_ann")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        await fresh(either, balance, 1, settings={"role": "client_ann"})


async def test_a_roles_new_defaults_do_not_go_under_the_old_keys(connect, kind, stack, roles, db):
    dsn = psycopg.conninfo.make_conninfo(stack.dsn, user="client_ann", password="ann")
    sql = "SELECT to_char(to_timestamp(%s), 'HH24')"
    db.execute("ALTER ROLE client_ann SET timezone = 'UTC'")
    cache = connect(kind, dsn)
    async with cache.read_only(staleness=0) as holder:
        await done(holder.connection)
        db.execute("ALTER ROLE client_ann SET timezone = 'Japan'")
        assert await fresh(cache, cache.query, sql, (0,)) == [("09",)]
        assert await cache.query(sql, (0,)) == [("00",)]
    for _ in range(2):
        assert await fresh(cache, cache.query, sql, (0,)) == [("09",)]
    assert cache.stats().hits == 1


@pytest.mark.parametrize(
    "change",
    [
        "SET search_path = zeta",
        "SET LOCAL search_path = zeta",
        "SELECT set_config('search_path', 'zeta', false)",
        "DO $$ BEGIN PERFORM set_config('search_path', 'zeta', true); END $$",
    ],
)
async def test_a_set_inside_a_transaction_ends_its_caching(either, ask, schemas, change):
    acme, sql = {"search_path": "acme"}, "SELECT plan::text FROM owner"
    async with either.read_only(staleness=0, settings=acme):
        assert await ask(sql) == "acme"
        await either.execute(change)
        assert await ask(sql) == await ask(sql, None, 1) == "zeta"
    async with either.read_only(staleness=0, settings=acme):
        assert await ask(sql) == await ask(sql, None, 1) == "acme"


async def test_a_function_that_sets_something_runs_every_time(either):
    @either.cacheable
    async def become(tenant):
        await either.execute("SELECT set_config('app.tenant', %s, true)", (tenant,))

    for _ in range(2):
        async with either.read_only():
            await become("7")
            assert await scalar(either, "SELECT current_setting('app.tenant')") == "7"


async def test_a_writers_settings_end_with_it(connect, kind, roles):
    cache = connect(kind, pool_size=1)
    state = "SELECT concat_ws(' ', current_user, current_setting('app.tenant', true))"
    async with cache.read_write(settings={"role": "client_ann", "app.tenant": 7}) as tx:
        assert await scalar(tx, state) == "client_ann 7"
        await done(tx.execute("SET ROLE client_bob; SET app.tenant = 8"))
    async with cache.read_write() as tx:
        assert (await scalar(tx, state)).strip() == "postgres"


def noon(hour):
    return datetime(2020, 1, 1, hour, tzinfo=UTC)


async def test_a_prepared_literal_is_not_reused_in_another_time_zone(either, ask):
    for settings, hour in [(UTC_ZONE, 12), (TOKYO, 3), (UTC_ZONE, 12)]:
        for n in OFTEN:
            assert await fresh(either, ask, NOON, (n + 100 * hour,), settings=settings) == noon(
                hour
            )


@pytest.mark.parametrize("tracked", [True, False])
async def test_a_statement_prepared_after_a_set_is_not_reused(either, ask, tracked):
    @either.cacheable
    async def in_tokyo():
        await either.execute("SET LOCAL timezone = 'Asia/Tokyo'")
        return {await scalar(either, NOON, (n,)) for n in OFTEN}

    usual = await fresh(either, ask, NOON, (0,))
    assert await (in_tokyo() if tracked else in_tokyo.uncached()) == {noon(3)}
    assert await fresh(either, ask, NOON, (1,)) == usual != noon(3)


async def test_a_prepared_statement_meets_other_types_on_another_path(either, ask, schemas):
    for name in ("acme", "zeta"):
        async with either.read_only(staleness=0, settings={"search_path": name}):
            await either.execute("SELECT 1")  # Having read, it cannot quietly start again.
            for n in OFTEN:
                assert await ask("SELECT plan FROM owner WHERE plan = %s", (name,), n) == name


async def test_a_prepared_statement_sees_a_table_that_shadows_its_own(either, ask, schemas, db):
    path = {"search_path": "acme, public"}
    for n in OFTEN:
        assert await fresh(either, ask, BALANCE, (1,), n, settings=path) == 100
    db.execute("CREATE TABLE acme.accounts AS SELECT 1 AS id, 7 AS balance")
    assert await fresh(either, ask, BALANCE, (1,), 0, settings=path) == 7


@pytest.mark.parametrize("enabled", [True, False])
async def test_a_prepared_statement_survives_a_new_column(connect, kind, db, enabled):
    cache, sql = connect(kind, enabled=enabled, pool_size=1), "SELECT * FROM accounts WHERE id = %s"

    async def read_in_a_writer():
        async with cache.read_write():
            return await cache.query(sql, (1,))

    for n in OFTEN:
        await fresh(cache, cache.query, sql, (n,))
        await read_in_a_writer()
    db.execute("ALTER TABLE accounts ADD note text")
    assert await fresh(cache, cache.query, sql, (1,)) == [(1, 100, None)]
    if not enabled:  # With no tick to warn it, a writer fails once, as under plain psycopg.
        with pytest.raises(psycopg.errors.FeatureNotSupported):
            await read_in_a_writer()
    assert await read_in_a_writer() == [(1, 100, None)]


async def test_statements_are_prepared_and_evicting_them_spoils_nothing(either, ask):
    async with either.read_only(staleness=0) as tx:
        (await done(tx.connection)).prepared_max = 2
        for shape in range(4):
            for n in OFTEN:
                await ask(f"SELECT {shape} + %s", (n,))
        assert await scalar(tx, "SELECT count(*) FROM pg_prepared_statements") > 0
    assert stats_of(either, ask).not_stored == 0


def test_a_nested_block_inherits_the_settings_that_it_does_not_give(cache):
    show = "SELECT current_setting('app.tenant'), current_setting('app.mode')"
    with cache.read_only(settings={"app.tenant": "7", "app.mode": "outer"}):
        with cache.read_only(0):
            assert cache.query(show) == [("7", "outer")]
        with cache.read_only(settings={"app.mode": "inner"}):
            assert cache.query(show) == [("7", "inner")]
        with cache.read_write():
            assert cache.query(show) == [("7", "outer")]
