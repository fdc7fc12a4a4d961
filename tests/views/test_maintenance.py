import asyncio
import threading
from decimal import Decimal

import psycopg
import pytest

import txcache
from tests.support.waiting import wait_until
from txcache._views import upkeep


def another(stack, kind=txcache.Cache, **options):
    options = {"policy": "always", **options}
    return kind(stack.dsn, pincushion=stack.pincushion, secret=stack.secret, **options)


def test_rows_are_removed_added_and_moved_in_order(watch, db, shop):
    cars = watch(shop)
    assert [model for model, _ in cars("Toyota")] == ["Yaris", "Camry"]
    db.execute("INSERT INTO cars VALUES (4, 1, 'Prius', 15), (5, 1, 'Prius', 15)")
    assert [model for model, _ in cars("Toyota")] == ["Yaris", "Prius", "Prius", "Camry"]
    db.execute("UPDATE cars SET price = 5 WHERE id = 1; DELETE FROM cars WHERE id = 4")
    assert [model for model, _ in cars("Toyota")] == ["Camry", "Yaris", "Prius"]
    db.execute("UPDATE makers SET id = 3 - id + 10; UPDATE makers SET id = id - 10")
    assert cars("Toyota") == [("Focus", 15)]
    assert cars.computed == 1


def test_a_value_that_python_calls_equal_is_still_replaced(watch, db, shop):
    cars = watch("SELECT price FROM cars WHERE id = 1")
    cars()
    db.execute("UPDATE cars SET price = 20.00 WHERE id = 1")
    assert repr(cars()) == repr([(Decimal("20.00"),)])
    assert cars.computed == 1


@pytest.mark.parametrize(
    "order", ["word", "word DESC", "2 NULLS FIRST", 'word COLLATE "C"', "id % 7"]
)
def test_a_long_result_keeps_the_order_that_postgresql_gives(watch, db, order):
    db.execute("""
        CREATE TYPE size AS ENUM ('small', 'large', 'huge');
        CREATE TABLE words (id int PRIMARY KEY, word text, size size);
        INSERT INTO words SELECT n, md5(n::text), 'large' FROM generate_series(1, 1000) n;
    """)
    words = watch(f"SELECT id, word FROM words ORDER BY size, {order}, id")
    words()
    db.execute("""
        INSERT INTO words VALUES (0, NULL, 'large'), (-1, 'B', 'large'), (-2, 'a', 'huge');
        UPDATE words SET word = reverse(word), size = 'small' WHERE id % 100 = 0 AND id > 0;
        UPDATE words SET word = upper(word) WHERE id % 45 = 1;
    """)
    assert len(words()) == 1003
    assert words.computed == 1


def test_one_poll_checks_every_instance(cache, watch, db, shop, polls):
    cars = watch("SELECT model FROM cars WHERE price > %s")
    for price in range(100):
        cars(price)
    db.execute("INSERT INTO cars VALUES (4, 1, 'Supra', 50)")
    for price in range(100):
        cars(price)
    assert polls == [100]
    assert cars.computed == 100


def test_a_write_to_another_table_needs_no_poll(watch, db, shop, polls):
    cars = watch("SELECT model FROM cars")
    cars()
    db.execute("UPDATE makers SET views = views + 1")
    cars()
    assert (polls, cars.computed) == ([], 1)


def test_nested_functions_outlive_writes_that_leave_the_rows_alone(cache, db, shop):
    view = cache.view(shop)

    @cache.cacheable
    def cheapest(maker):
        return view(maker)[0][0]

    @cache.cacheable
    def page(maker):
        return f"<b>{cheapest(maker)}</b>"

    def read():
        with cache.read_only(0):
            return page("Toyota"), cache.stats().functions[page.__qualname__].misses

    assert read() == ("<b>Yaris</b>", 1)
    db.execute("UPDATE makers SET views = 1; INSERT INTO cars VALUES (9, 2, 'Ka', 1)")
    assert read() == ("<b>Yaris</b>", 1)
    db.execute("UPDATE cars SET maker = 1 WHERE id = 9")
    assert read() == ("<b>Ka</b>", 2)


def test_a_transaction_on_an_old_pin_still_sees_the_old_rows(cache, db, shop):
    view = cache.view(shop)
    with cache.read_only(0):
        before = view("Toyota")
        db.execute("DELETE FROM cars WHERE id = 1")

        def read_afresh():
            with cache.read_only(0):
                after.extend(view("Toyota"))

        after = []
        thread = threading.Thread(target=read_afresh)
        thread.start()
        thread.join()
        assert after == [("Yaris", 10)]
        assert view("Toyota") == before != after


def test_patched_results_are_shared_through_the_nodes(stack, cache, watch, db, shop):
    cars = watch(shop)
    cars("Toyota")
    db.execute("DELETE FROM cars WHERE id = 1")
    cars("Toyota")
    cache.close()
    with another(stack) as second, second.read_only(0):
        assert second.view(shop)("Toyota") == [("Yaris", 10)]
        assert second.stats().hits_by_tier["node"] == 1


def test_a_caller_cannot_change_what_the_next_one_gets(watch, shop):
    cars = watch("SELECT ARRAY[model] FROM cars WHERE id = 1")
    for _ in range(3):
        rows = cars()
        rows[0][0].append("changed")
        rows.clear()
    assert cars.computed == 1


@pytest.mark.parametrize(
    "change",
    [
        "INSERT INTO cars SELECT n, 1, 'Clone', n FROM generate_series(10, 20000) n",
        "TRUNCATE cars",
        "ALTER TABLE cars ADD colour text DEFAULT 'red'",
        "ALTER TABLE cars ALTER price TYPE int",
        "ALTER TABLE cars DROP CONSTRAINT cars_pkey, ADD PRIMARY KEY (model, id)",
    ],
)
def test_bulk_writes_and_ddl_fall_back_and_upkeep_resumes(watch, db, shop, change):
    cars = watch("SELECT * FROM cars JOIN makers m ON m.id = maker ORDER BY cars.id")
    cars()
    db.execute(change)
    cars()
    assert cars.computed == 2
    db.execute("INSERT INTO cars VALUES (4, 2, 'Ka', 8)")
    cars()
    assert cars.computed == 2


def test_a_replaced_function_is_seen(watch, db, shop):
    define = "CREATE OR REPLACE FUNCTION cheap(numeric) RETURNS bool IMMUTABLE RETURN $1 < {}"
    db.execute(define.format(12))
    cars = watch("SELECT model FROM cars WHERE cheap(price)")
    assert len(cars()) == 1
    db.execute(define.format(17))
    assert len(cars()) == 2


def test_an_error_in_one_instance_does_not_reach_another(cache, watch, db, shop):
    cars = watch("SELECT 100 / (price - %s) FROM cars")
    cars(1), cars(7)
    db.execute("INSERT INTO cars VALUES (4, 1, 'Aygo', 7)")
    assert len(cars(1)) == 4
    with pytest.raises(psycopg.errors.DivisionByZero):
        cars(7)


def test_a_poll_past_its_budget_is_abandoned(watch, db, shop, monkeypatch, polls):
    monkeypatch.setattr(upkeep.Upkeep, "budget", lambda *_: 0.001)
    cars = watch("SELECT model FROM cars WHERE md5(repeat(model, 400000 + id)) <> ''")
    cars()
    db.execute("INSERT INTO cars VALUES (4, 1, 'Aygo', 7)")
    assert len(cars()) == 4
    assert (polls, cars.computed) == ([1], 2)


def test_upkeep_stops_when_writes_outweigh_reads_and_starts_again():
    policy = upkeep.Upkeep(adaptive=True)
    policy.record_recompute(0.010)
    for _ in range(64):
        policy.record_saved_recompute()
        policy.record_poll(0.005, now=0)
    assert not policy.is_paused(0)
    for _ in range(32):
        policy.record_saved_recompute()
        policy.record_poll(0.050, now=0)
    assert policy.is_paused(1)
    assert not policy.is_paused(60)


def test_each_tenant_polls_with_its_own_rights(cache, db, shop):
    db.execute("""
        DROP ROLE IF EXISTS view_reader; CREATE ROLE view_reader;
        GRANT SELECT ON cars TO view_reader;
        ALTER TABLE cars ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON cars USING (maker = current_setting('app.maker')::int);
    """)
    view = cache.view("SELECT model FROM cars ORDER BY id")

    def models(maker):
        with cache.read_only(0, settings={"role": "view_reader", "app.maker": maker}):
            return [model for (model,) in view()]

    assert (models(1), models(2)) == (["Camry", "Yaris"], ["Focus"])
    db.execute("INSERT INTO cars VALUES (4, 2, 'Ka', 8)")
    assert (models(1), models(2)) == (["Camry", "Yaris"], ["Focus", "Ka"])
    assert cache.stats().misses == 2
    db.execute("REVOKE SELECT ON cars FROM view_reader")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        models(1)


def test_a_policy_that_reads_another_table_is_not_patched_wrongly(cache, db, shop):
    db.execute("""
        DROP ROLE IF EXISTS view_reader; CREATE ROLE view_reader;
        GRANT SELECT ON cars, makers TO view_reader;
        ALTER TABLE cars ENABLE ROW LEVEL SECURITY;
        CREATE POLICY seen ON cars USING (maker IN (SELECT id FROM makers WHERE views > 0));
    """)
    view = cache.view("SELECT model FROM cars")
    with cache.read_only(0, settings={"role": "view_reader"}):
        assert view() == []
    db.execute("UPDATE makers SET views = 1 WHERE id = 2")
    with cache.read_only(0, settings={"role": "view_reader"}):
        assert view() == [("Focus",)]


def test_inherited_rows_may_share_a_key(watch, db, shop):
    db.execute("CREATE TABLE vans () INHERITS (cars); INSERT INTO vans VALUES (1, 2, 'Transit', 9)")
    cars = watch("SELECT model FROM cars")
    cars()
    db.execute("UPDATE vans SET model = 'Tourneo'; DELETE FROM ONLY cars WHERE id = 1")
    assert len(cars()) == 3


def test_a_parameter_that_reads_the_clock_is_not_kept(watch, shop):
    cars = watch("SELECT model FROM cars WHERE %s::date > '2000-01-01'")
    cars("today"), cars("today")
    assert cars.computed == 2


def test_results_stay_within_the_byte_limit(stack, db, shop):
    with another(stack, near_cache_bytes=50_000) as cache:
        view = cache.view("SELECT model FROM cars WHERE price > %s")
        assert all(len(view(-price)) == 3 for price in range(200))
        assert 0 < cache._engine.runtime.views.size <= 50_000


def test_a_read_write_transaction_sees_its_own_writes(cache, shop):
    view = cache.view(shop)
    view("Ford")
    with cache.read_write() as tx:
        tx.execute("DELETE FROM cars")
        assert view("Ford") == []
    assert view("Ford") == []


def test_concurrent_readers_each_see_one_snapshot(cache, db):
    db.execute("""
        CREATE TABLE accounts (id int PRIMARY KEY, balance int);
        INSERT INTO accounts SELECT n, 100 FROM generate_series(0, 19) n;
    """)
    half = cache.view("SELECT balance FROM accounts WHERE id %% 2 = %s ORDER BY balance")
    totals, stop = [], threading.Event()

    def read(staleness):
        while not stop.is_set():
            with cache.read_only(staleness):
                rows = half(0) + half(1)
                assert cache.execute("SELECT 1").fetchone()
                totals.append((sum(balance for (balance,) in rows), rows == half(0) + half(1)))

    readers = [threading.Thread(target=read, args=(each,)) for each in (0, 0, 0.05, 1)]
    for reader in readers:
        reader.start()
    try:
        for step in range(150):
            db.execute(
                "UPDATE accounts SET balance = balance + CASE id WHEN %(a)s THEN 3 ELSE -3 END"
                " WHERE id IN (%(a)s, %(b)s)",
                {"a": step % 20, "b": (step + 7) % 20},
            )
            wait_until(lambda step=step: len(totals) > 4 * step)
    finally:
        stop.set()
        for reader in readers:
            reader.join()
    assert set(totals) == {(2000, True)}
    assert cache.stats().hits > cache.stats().misses


def test_async_views_are_maintained_too(stack, db, shop):
    async def main():
        async with another(stack, txcache.AsyncCache) as cache:
            view = cache.view(shop.replace("price, cars.id", "model"))

            async def both():
                async with cache.read_only(0):
                    results = await asyncio.gather(view("Toyota"), view("Ford"))
                return [[model for model, _ in rows] for rows in results]

            assert await both() == [["Camry", "Yaris"], ["Focus"]]
            db.execute("INSERT INTO cars VALUES (4, 1, 'Prius', 1), (5, 2, 'Escort', 1)")
            assert await both() == [["Camry", "Prius", "Yaris"], ["Escort", "Focus"]]
            assert cache.stats().misses == 2

    asyncio.run(main())
