"""The examples of Candan et al., "View Invalidation for Dynamic Content Caching", and of Willis
et al., "Caching and Incrementalisation in the Java Query Language"."""

import random

import pytest


def page_of(cache, view):
    """A cached function on the view, and a way to see which of its calls had to run again."""

    @cache.cacheable
    def page(*params):
        return view(*params)

    def invalidated(*instances):
        ran = []
        for params in instances:
            before = cache.stats().functions[page.__qualname__].misses
            with cache.read_only(0):
                assert sorted(page(*params)) == sorted(view.uncached(*params))
            if cache.stats().functions[page.__qualname__].misses > before:
                ran.append(params)
        return ran

    return invalidated


def test_section_2_3_only_a_car_that_joins_invalidates_the_page(cache, db):
    db.execute("""
        CREATE TABLE car (maker text, model text PRIMARY KEY, price int);
        CREATE TABLE mileage (model text PRIMARY KEY, epa int);
        INSERT INTO car VALUES ('Toyota', 'Camry', 20000);
        INSERT INTO mileage VALUES ('Camry', 28), ('Galant', 25), ('Avalon', 26);
    """)
    view = cache.view(
        "SELECT maker, car.model, price, epa FROM car, mileage"
        " WHERE maker = %s AND car.model = mileage.model"
    )
    invalidated, toyota = page_of(cache, view), ("Toyota",)
    assert invalidated(toyota) == [toyota]

    db.execute("INSERT INTO car VALUES ('Mitsubishi', 'Galant', 23000)")
    assert invalidated(toyota) == []
    db.execute("INSERT INTO car VALUES ('Toyota', 'Supra', 40000)")
    assert invalidated(toyota) == []
    db.execute("INSERT INTO car VALUES ('Toyota', 'Avalon', 25000)")
    assert invalidated(toyota) == [toyota]


def test_example_5_2_one_poll_finds_the_one_affected_instance(cache, db, polls):
    db.execute("""
        CREATE TABLE r1 (a int PRIMARY KEY, b int);
        CREATE TABLE r2 (b int PRIMARY KEY, c int);
        INSERT INTO r1 VALUES (100, 20), (300, 80), (500, 100);
        INSERT INTO r2 VALUES (10, 50), (20, 200), (80, 500);
    """)
    view = cache.view("SELECT a, r1.b, c FROM r1, r2 WHERE a = %s AND r1.b = r2.b AND c = %s")
    invalidated, instances = page_of(cache, view), [(100, 200), (150, 80), (80, 60)]
    assert invalidated(*instances) == instances
    assert [view(*params) for params in instances] == [[(100, 20, 200)], [], []]

    db.execute("DELETE FROM r1 WHERE a IN (100, 300)")
    assert invalidated(*instances) == [(100, 200)]
    assert polls == [3]


@pytest.mark.parametrize("together", [True, False], ids=["one commit", "two commits"])
def test_example_5_3_is_not_over_invalidated(cache, db, together):
    db.execute("""
        CREATE TABLE products (product text PRIMARY KEY, price int);
        CREATE TABLE discounts (price int PRIMARY KEY, discount int);
        INSERT INTO products VALUES ('TV', 500), ('Radio', 90);
        INSERT INTO discounts VALUES (500, 50), (1000, 50);
    """)
    view = cache.view(
        "SELECT product, price, discount FROM products JOIN discounts USING (price)"
        " WHERE discount = %s"
    )
    invalidated = page_of(cache, view)
    assert invalidated((50,), (100,)) == [(50,), (100,)]

    writes = [
        "INSERT INTO products VALUES ('PC', 1000)",
        "DELETE FROM discounts WHERE price = 1000",
    ]
    for statement in [";".join(writes)] if together else writes:
        db.execute(statement)
    assert invalidated((50,), (100,)) == []
    assert view(50) == [("TV", 500, 50)]


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT a.* FROM attends a WHERE a.course = %s",
        "SELECT a.*, s.name FROM attends a, students s WHERE a.course = %s AND a.student = s.id",
        "SELECT s.name, c.title FROM attends a, students s, courses c"
        " WHERE a.course = %s AND a.student = s.id AND a.course = c.id",
    ],
    ids=["one source", "two sources", "three sources"],
)
def test_the_jql_benchmark_queries_are_computed_once(watch, db, sql):
    db.execute("""
        CREATE TABLE students AS SELECT id, 'student ' || id AS name FROM generate_series(1, 9) id;
        CREATE TABLE courses AS SELECT id, 'COMP' || id AS title FROM generate_series(101, 103) id;
        CREATE TABLE attends (id serial PRIMARY KEY, student int, course int);
        ALTER TABLE students ADD PRIMARY KEY (id);
        ALTER TABLE courses ADD PRIMARY KEY (id);
        INSERT INTO attends (student, course) SELECT s.id, c.id FROM students s, courses c;
    """)
    query, chance = watch(sql), random.Random(1)
    results = {repr(query(101))}
    for leaving in chance.sample(range(1, 28), 20):
        joining = (chance.randint(1, 9), chance.randint(101, 103))
        db.execute("INSERT INTO attends (student, course) VALUES (%s, %s)", joining)
        db.execute("DELETE FROM attends WHERE id = %s", (leaving,))
        results.add(repr(query(101)))
    assert len(results) > 5
    assert query.computed == 1
