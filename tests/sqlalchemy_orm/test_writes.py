import pytest
from sqlalchemy import insert, select, text, update
from sqlalchemy.exc import IntegrityError, InternalError

import txcache
from tests.sqlalchemy_orm.models import Author
from txcache.sqlalchemy import Session

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def engine(make_engine):
    return make_engine(cache_selects=True)


@pytest.fixture
def added(db):
    return lambda: [name for (name,) in db.execute("SELECT name FROM authors WHERE id > 2")]


@pytest.mark.parametrize("isolation_level", ["READ COMMITTED", "AUTOCOMMIT"])
def test_the_next_default_read_sees_a_commit(cache, engine, isolation_level):
    @cache.cacheable
    def name():
        with Session(engine) as session:
            return session.get(Author, 1).name

    with engine.connect().execution_options(isolation_level=isolation_level) as connection:
        for n in range(10):
            connection.execute(update(Author).values(name=str(n)))
            if isolation_level != "AUTOCOMMIT":
                connection.commit()
            assert name() == name() == str(n)
    assert cache.stats().hits >= 10


def test_in_read_write_a_session_is_part_of_the_block(cache, session, added):
    with cache.read_write() as tx:
        session.add_all([Author(name="Cy"), Author(name="Di")])
        session.commit()
        assert tx.execute("SELECT count(*) FROM authors").fetchone() == (4,)
        assert added() == []
    assert added() == ["Cy", "Di"]

    with pytest.raises(ZeroDivisionError), cache.read_write():
        session.execute(insert(Author), [{"name": "Ed"}, {"name": "Flo"}])
        session.commit()
        raise ZeroDivisionError
    assert added() == ["Cy", "Di"]


def test_a_rollback_undoes_only_the_sessions_own_writes(cache, engine, added):
    with cache.read_write() as tx:
        with Session(engine) as reader:
            reader.get(Author, 1)
            tx.execute("INSERT INTO authors (name) VALUES ('kept')")
        with Session(engine) as session:
            session.add(Author(name="closed"))
            session.flush()
        with Session(engine) as session:
            session.add(Author(id=1, name="clash"))
            with pytest.raises(IntegrityError):
                session.commit()
            session.rollback()
            session.add(Author(name="outer"))
            with pytest.raises(IntegrityError), session.begin_nested():
                session.execute(insert(Author).values(id=1, name="clash"))
            session.commit()

    assert added() == ["kept", "outer"]


def test_a_session_whose_writes_another_undid_cannot_commit(cache, engine):
    with cache.read_write(), Session(engine) as first, Session(engine) as second:
        first.execute(insert(Author).values(name="first"))
        second.execute(insert(Author).values(name="second"))
        first.rollback()
        with pytest.raises(txcache.Error, match="one session at a time"):
            second.commit()


def test_settings_reach_the_session(cache, session):
    for tenant in "121":
        for block in (cache.read_only, cache.read_write):
            with block(settings={"app.tenant": tenant}):
                assert session.scalar(text("SELECT current_setting('app.tenant')")) == tenant


def test_a_write_in_a_read_only_transaction_says_what_to_do(cache, session):
    with cache.read_only(0), pytest.raises(InternalError, match="read_write"):
        session.add(Author(name="Cy"))
        session.commit()


def test_the_engine_recovers_from_a_lost_connection(db, session):
    pid = session.scalar(text("SELECT pg_backend_pid()"))
    db.execute("SELECT pg_terminate_backend(%s, 10000)", (pid,))
    with pytest.raises(Exception, match=r"terminating|closed") as raised:
        session.scalar(select(1))
    assert raised.value.connection_invalidated

    session.rollback()
    assert session.get(Author, 1).name == "Ann"
