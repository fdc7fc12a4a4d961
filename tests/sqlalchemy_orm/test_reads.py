import datetime
import enum
import json
import subprocess
import sys
import uuid
from decimal import Decimal

import pytest
import sqlalchemy as sa
from psycopg.types.string import TextLoader
from sqlalchemy import event, func, select, text
from sqlalchemy.dialects import postgresql as pg
from sqlalchemy.orm import joinedload, selectinload, subqueryload

import txcache
from tests.sqlalchemy_orm.models import Author, Book
from txcache.sqlalchemy import Session, create_engine

pytestmark = pytest.mark.filterwarnings("error")


class Colour(enum.Enum):
    RED = 1


def test_core_queries_are_tracked_at_the_snapshot(cache, db, engine, fresh):
    @cache.cacheable
    def name(id):
        with engine.connect() as connection:
            return connection.execute(select(Author.name).where(Author.id == id)).one()

    with cache.read_only(0):
        assert name(2).name == "Bob"
        db.execute("UPDATE authors SET name = 'Anna' WHERE id = 1")
        assert name(1).name == "Ann"

    assert (fresh(name, 1).name, fresh(name, 2).name) == ("Anna", "Bob")
    assert cache.stats().hits == 1


@pytest.mark.parametrize("load", [joinedload, selectinload, subqueryload])
def test_eager_loads_are_tracked(cache, db, engine, fresh, load):
    @cache.cacheable
    def shelves():
        with Session(engine) as session:
            authors = session.scalars(select(Author).options(load(Author.books)).order_by("name"))
            return authors.unique().all()

    def titles():
        return [[book.title for book in author.books] for author in fresh(shelves)]

    assert titles() == titles() == [["A1", "A2"], ["B1"]]
    assert cache.stats().hits == 1
    db.execute("UPDATE books SET author_id = 2 WHERE id = 1")
    assert titles() == [["A2"], ["A1", "B1"]]


def test_types_are_handled_as_on_an_ordinary_connection(cache, db, make_engine, fresh):
    db.execute("CREATE EXTENSION hstore")
    values = {
        sa.Numeric(10, 2): Decimal("1.50"),
        sa.Float(): 0.5,
        sa.Uuid(): uuid.UUID(int=7),
        sa.Enum(Colour): Colour.RED,
        sa.DateTime(timezone=True): datetime.datetime(2020, 1, 2, tzinfo=datetime.UTC),
        sa.Interval(): datetime.timedelta(days=3),
        sa.LargeBinary(): b"\0\xff",
        sa.PickleType(): {1, 2},
        pg.ARRAY(sa.Integer): [1, 2],
        pg.JSONB(): {"price": Decimal("0.1")},
        pg.HSTORE(): {"a": "b"},
        pg.INT4RANGE(): pg.Range(1, 5),
    }
    table = sa.Table("kinds", sa.MetaData(), *(sa.Column(f"c{n}", t) for n, t in enumerate(values)))
    engine = make_engine(
        cache_selects=True,
        json_serializer=lambda value: json.dumps(value, default=float),
        json_deserializer=lambda text: json.loads(text, parse_float=Decimal),
    )
    table.create(engine)
    with cache.read_write(), engine.begin() as connection:
        connection.execute(table.insert().values(tuple(values.values())))

    def row(engine):
        with engine.connect() as connection:
            return tuple(
                connection.execute(select(table).where(table.c.c2 == uuid.UUID(int=7))).one()
            )

    assert row(engine) == fresh(row, engine) == fresh(row, engine) == tuple(values.values())
    assert cache.stats().hits == 1
    assert fresh(row, make_engine(cache_selects=True))[9] == {"price": 0.1}


def test_an_adapter_registered_on_connect_applies_in_transactions(make_engine, fresh):
    plain, adapted = make_engine(cache_selects=True), make_engine(cache_selects=True)
    event.listen(
        adapted, "connect", lambda raw, _: raw.adapters.register_loader("int4", TextLoader)
    )

    def first_id(engine):
        with engine.connect() as connection:
            return connection.scalar(text("SELECT min(id) FROM authors"))

    assert [fresh(first_id, engine) for engine in (plain, adapted) * 2] == [1, "1", 1, "1"]


def test_a_hit_takes_no_connection(cache, make_engine):
    engine = make_engine(cache_selects=True, pool_pre_ping=True)

    def read():
        with cache.read_only(0) as tx, Session(engine) as session:
            return session.get(Book, 1).author.name, tx.tx.session is not None

    assert read() == ("Ann", True)
    checkouts = []
    event.listen(engine, "checkout", lambda *args: checkouts.append(args))

    assert read() == ("Ann", False)
    assert not checkouts


def test_selects_of_one_shape_share_a_policy(cache, db, make_engine, fresh):
    def names(*ids):
        return session.scalars(select(Author.name).where(Author.id.in_(ids)).order_by("id")).all()

    with Session(make_engine(cache_selects=True)) as session:
        found = [fresh(names, *ids) for ids in [(1,), (1, 2), (2,), (1, 2)]]
        db.execute("UPDATE authors SET name = 'Anna' WHERE id = 1")
        found += [fresh(names, *ids) for ids in [(1, 2), (2,)]]

    assert found == [["Ann"], ["Ann", "Bob"], ["Bob"], ["Ann", "Bob"], ["Anna", "Bob"], ["Bob"]]
    (record,) = cache.stats().functions.values()
    assert (record.hits, record.misses) == (2, 4)


def test_the_adaptive_policy_gives_up_on_a_select_that_cannot_be_cached(stack, make_engine):
    with txcache.Cache(stack.dsn, pincushion=stack.pincushion, secret=stack.secret) as cache:
        engine = make_engine(cache, cache_selects=True)
        with cache.read_only(0), engine.connect() as connection:
            drawn = {connection.scalar(select(func.random())) for _ in range(50)}
            for _ in range(50):
                connection.scalar(select(Author.name).where(Author.id == 1))
        policies = [record.policy for record in cache.stats().functions.values()]

    assert len(drawn) == 50
    assert sorted(policy.split(",")[0] for policy in policies) == ["cached", "suspended"]


def test_a_streamed_result_is_read_at_the_snapshot(cache, db, session):
    with cache.read_only(0):
        cache.execute("SELECT 1")
        db.execute("DELETE FROM books")
        books = select(Book).order_by(Book.id).execution_options(yield_per=1)
        assert [book.title for book in session.scalars(books)] == ["A1", "A2", "B1"]
        unread = session.scalars(books)

    with pytest.raises(txcache.Error, match="has ended"):
        list(unread)


def test_the_engine_must_connect_as_the_cache_does(cache, make_engine):
    with pytest.raises(txcache.Error, match="'options' cannot be set here"):
        create_engine(cache, connect_args={"options": "-c search_path=acme"})
    with pytest.raises(txcache.Error, match="create_async_engine"):
        create_engine(txcache.AsyncCache())

    for name, value in [("search_path", "acme"), ("role", "pg_monitor")]:
        engine = make_engine(isolation_level="AUTOCOMMIT")
        command = f"SET {name} = {value}"
        event.listen(engine, "connect", lambda raw, _, command=command: raw.execute(command))
        with pytest.raises(txcache.Error, match=f"A connect event sets {name}"):
            engine.connect()


def test_with_caching_off_it_needs_only_the_database(stack, make_engine):
    with txcache.Cache(stack.dsn, enabled=False) as cache:
        engine = make_engine(cache, cache_selects=True)
        name = cache.cacheable(lambda session: session.get(Author, 1).name)
        with Session(engine) as session:
            assert name(session) == "Ann"
            session.execute(text("UPDATE authors SET name = 'Anna'"))
            session.commit()
            assert name(session) == "Anna"


def test_importing_it_without_sqlalchemy_says_what_to_install():
    program = "import sys; sys.modules['sqlalchemy'] = None; import txcache.sqlalchemy"
    failed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)

    assert "Install the extra txcache[sqlalchemy]" in failed.stderr.splitlines()[-1]
