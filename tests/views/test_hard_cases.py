"""Keys, values, rights and interleavings that could make a patch differ from the database."""

import asyncio
from datetime import datetime, timedelta

import psycopg
import pytest
from psycopg.adapt import AdaptersMap, Loader

import txcache
from tests.views.test_maintenance import another
from txcache._views import group


def test_a_poll_is_discarded_if_its_transaction_moves_to_another_pin(stack, db, shop):
    async def main():
        async with another(stack, txcache.AsyncCache) as cache:
            sql = "SELECT price FROM cars WHERE id = 1"
            view = cache.view(sql)
            settled, moved = asyncio.Event(), asyncio.Event()

            async def stay():
                async with cache.read_only(0):
                    rows = await (await cache.execute(sql)).fetchall()
                    settled.set()
                    await moved.wait()
                    assert await view() == rows == [(21,)]

            async with cache.read_only(0):
                await view()
            db.execute("UPDATE cars SET price = 21")
            staying = asyncio.create_task(stay())
            await settled.wait()
            async with cache.read_only(30) as tx:
                await tx.connection
                db.execute("UPDATE cars SET price = 22; CREATE TABLE later (id int)")
                # The query moves the transaction while the view's poll waits for its turn.
                await asyncio.gather(cache.execute("SELECT FROM later"), view())
            moved.set()
            await staying

    asyncio.run(main())


def test_a_key_that_equals_a_changed_one_is_not_added_twice(watch, db):
    db.execute("""
        CREATE TABLE sizes (id numeric PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, name text);
        ALTER TABLE sizes REPLICA IDENTITY FULL;
        INSERT INTO sizes VALUES (1.0, 'old');
    """)
    sizes = watch("SELECT name FROM sizes")
    sizes()
    db.execute("INSERT INTO sizes VALUES (1.00, 'new'); DELETE FROM sizes WHERE name = 'new'")
    assert sizes() == [("old",)]


class Terse(bytes):
    """Like a long NumPy array, it does not show all of itself."""

    def __repr__(self):
        return "Terse(...)"


def test_a_value_whose_repr_hides_a_change_is_still_replaced(cache, db, shop):
    class TerseLoader(Loader):
        def load(self, data):
            return Terse(data)

    view = cache.view("SELECT point(price, 0) FROM cars WHERE id = 1")
    for price in (20, 21):
        db.execute("UPDATE cars SET price = %s", (price,))
        with cache.read_only(0) as tx:
            tx.connection.adapters.register_loader("point", TerseLoader)
            assert view() == [(b"(%d,0)" % price,)]


@pytest.mark.parametrize(
    ("sql", "value"),
    [
        ("SELECT id FROM cars WHERE model = %(x)s OR %(x)s IS NULL ORDER BY id", None),
        ("SELECT id FROM cars WHERE id = %(x)s OR '1' = %(x)s ORDER BY id", "01"),
    ],
)
def test_a_name_used_twice_is_one_parameter_with_one_type(cache, db, shop, sql, value):
    view = cache.view(sql)
    for write in ("SELECT", "INSERT INTO cars VALUES (4, 1, 'Aygo', 8)"):
        db.execute(write)
        with cache.read_only(0):
            assert view(x=value) == db.execute(sql, {"x": value}).fetchall()


def test_a_role_that_cannot_read_the_primary_key_still_gets_its_rows(cache, db, shop):
    db.execute("""
        DROP ROLE IF EXISTS view_reader; CREATE ROLE view_reader;
        GRANT SELECT (model) ON cars TO view_reader;
    """)
    view = cache.view("SELECT model FROM cars ORDER BY model")
    for first in ("Camry", "Aygo"):
        db.execute("UPDATE cars SET model = %s WHERE id = 1", (first,))
        with cache.read_only(0, settings={"role": "view_reader"}):
            assert view() == [(first,), ("Focus",), ("Yaris",)]
    with (
        pytest.raises(psycopg.errors.InsufficientPrivilege),
        cache.read_only(0, settings={"role": "view_reader"}),
    ):
        cache.view("SELECT price FROM cars")()


def test_a_table_that_gains_a_child_is_not_patched(watch, db, shop):
    db.execute("CREATE TABLE vans (LIKE cars); INSERT INTO vans VALUES (1, 2, 'Transit', 9)")
    cars = watch("SELECT model FROM cars")
    cars()
    db.execute("ALTER TABLE vans INHERIT cars")
    assert len(cars()) == 4
    db.execute("DELETE FROM vans")
    assert len(cars()) == 3


def test_a_set_returning_function_is_refused_as_a_field_too(cache, shop):
    with pytest.raises(txcache.Error, match="set-returning"), cache.read_only(0):
        cache.view("SELECT (ARRAY[id, maker]).unnest FROM cars")()


def test_a_null_parameter_stays_null_whatever_array_nulls_says(cache, db, shop):
    view = cache.view("SELECT coalesce(%s, model) FROM cars WHERE id = 1")
    for model in ("Camry", "Aygo"):
        db.execute("UPDATE cars SET model = %s", (model,))
        with cache.read_only(0, settings={"array_nulls": "off"}):
            assert view(None) == [(model,)]


def test_an_unread_instance_does_not_hoard_changed_keys(watch, db, monkeypatch, polls):
    monkeypatch.setattr(group, "_MAX_PENDING_KEYS", 25)
    db.execute("CREATE TABLE tallies AS SELECT generate_series(1, 10) AS id, 0 AS n")
    db.execute("ALTER TABLE tallies ADD PRIMARY KEY (id)")
    tallies = watch("SELECT n FROM tallies WHERE id = %s")
    tallies(1), tallies(2)
    for _ in range(4):
        db.execute("UPDATE tallies SET n = n + 1")
        tallies(1)
    assert polls == [2, 2, 2, 1]


def test_values_that_cannot_be_pickled_are_returned_uncached(watch, shop, monkeypatch):
    class Unpicklable(Loader):
        def load(self, data):
            return memoryview(bytes(data))

    monkeypatch.setattr(psycopg, "adapters", AdaptersMap(psycopg.adapters))
    monkeypatch.setattr(psycopg.postgres, "adapters", psycopg.adapters)
    psycopg.adapters.register_loader("numeric", Unpicklable)
    cars = watch("SELECT price FROM cars WHERE id = 1")
    for _ in range(2):
        with cars.cache.read_only(0):
            assert cars.view() == [(b"20",)]
    assert cars.cache.stats().hits == 0


@pytest.mark.parametrize("alias", ["p0", "id"])
def test_a_whole_row_is_not_mistaken_for_a_column_of_the_poll(watch, db, alias):
    db.execute("CREATE TABLE parts (code int PRIMARY KEY, stock int)")
    parts = watch(f"SELECT to_jsonb({alias}) FROM parts {alias} WHERE stock > %s")
    parts(5)
    db.execute("INSERT INTO parts VALUES (1, 9)")
    assert parts(5) == [({"code": 1, "stock": 9},)]
    assert parts.computed == 1


@pytest.mark.parametrize("style", ["postgres", "sql_standard"])
def test_a_negative_interval_means_the_same_in_any_style(cache, shop, style):
    view = cache.view("SELECT date '2020-01-10' + %s FROM cars WHERE id = 1")
    for span in (timedelta(hours=-1), timedelta(days=-40_000, microseconds=1)):
        with cache.read_only(0, settings={"IntervalStyle": style}):
            assert view(span) == [(datetime(2020, 1, 10) + span,)]


@pytest.mark.parametrize(
    ("keys", "computed"),
    [
        ("ALTER TABLE p ADD PRIMARY KEY (a, b)", 1),
        ("ALTER TABLE p1 ADD PRIMARY KEY (b, a); ALTER TABLE ONLY p ADD PRIMARY KEY (a, b)", 2),
        (
            "ALTER TABLE p1 ADD PRIMARY KEY (b, a), ADD UNIQUE (a, b);"
            "ALTER TABLE p ADD PRIMARY KEY (a, b)",
            2,
        ),
    ],
)
def test_partitions_are_patched_only_if_they_have_their_parents_key(watch, db, keys, computed):
    db.execute(f"""
        CREATE TABLE p (a int NOT NULL, b int NOT NULL, n int) PARTITION BY LIST (a);
        CREATE TABLE p1 (n int, b int NOT NULL, a int NOT NULL);
        ALTER TABLE p ATTACH PARTITION p1 FOR VALUES IN (1);
        INSERT INTO p VALUES (1, 2, 0);
        {keys}
    """)
    numbers = watch("SELECT n FROM p")
    numbers()
    db.execute("UPDATE p SET n = 7")
    assert numbers() == [(7,)]
    assert numbers.computed == computed
