import pytest

from txcache.sqlalchemy import Session, create_engine


@pytest.fixture
def library(db):
    db.execute("""
        CREATE TABLE authors (id serial PRIMARY KEY, name text NOT NULL);
        CREATE TABLE books (
            id serial PRIMARY KEY, title text NOT NULL, blurb text NOT NULL DEFAULT 'old',
            version int NOT NULL DEFAULT 1, author_id int NOT NULL REFERENCES authors
        );
        CREATE INDEX ON books (author_id);
        ALTER TABLE books REPLICA IDENTITY FULL;
        INSERT INTO authors (name) VALUES ('Ann'), ('Bob');
        INSERT INTO books (title, author_id) VALUES ('A1', 1), ('A2', 1), ('B1', 2);
    """)


@pytest.fixture
def make_engine(cache, library):
    engines = []

    def make(cache=cache, **options):
        engines.append(create_engine(cache, **options))
        return engines[-1]

    yield make
    for engine in engines:
        engine.dispose()


@pytest.fixture(params=[False, True], ids=["functions", "selects"])
def engine(request, make_engine):
    """Everything must hold whether or not single queries are cached too."""
    return make_engine(cache_selects=request.param)


@pytest.fixture
def session(engine):
    with Session(engine) as session:
        yield session


@pytest.fixture
def fresh(cache):
    """Calls a function in a transaction that sees all that has committed."""

    def call(function, *args):
        with cache.read_only(0):
            return function(*args)

    return call
