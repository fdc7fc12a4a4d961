import pytest
from sqlalchemy import event, inspect, orm, select
from sqlalchemy.orm import selectinload, sessionmaker, with_loader_criteria
from sqlalchemy.orm.exc import DetachedInstanceError, StaleDataError

import txcache
from tests.sqlalchemy_orm.models import Author, Book
from txcache.sqlalchemy import Session

pytestmark = pytest.mark.filterwarnings("error")

RENAME = "UPDATE authors SET name = 'Anna' WHERE id = 1"


def hits(cache, function):
    return cache.stats().functions[function.__qualname__].hits


@pytest.mark.parametrize(
    "read",
    [
        lambda session: session.get(Author, 1).name,
        lambda session: session.get_one(Author, 1).name,
        lambda session: session.get(Book, 1).author.name,
        lambda session: session.query(Book).filter_by(id=1).one().author.name,
        lambda session: session.scalars(select(Author).where(Author.id == 1)).one().name,
    ],
)
def test_an_instance_loaded_before_the_call_hides_no_dependency(cache, db, session, fresh, read):
    name = cache.cacheable(read)
    with cache.read_only(0):
        held = session.get(Book, 1)
        assert (held.author.name, name(session)) == ("Ann", "Ann")
    db.execute("UPDATE authors SET name = 'Bobby' WHERE id = 2")
    assert fresh(name, session) == "Ann"
    assert hits(cache, name) == 1

    db.execute(RENAME)
    assert fresh(name, session) == "Anna"


def test_nor_does_one_loaded_by_a_sibling_or_an_enclosing_call(cache, db, session, fresh):
    kept = []

    @cache.cacheable
    def titles(author, _variant):
        author = session.get(Author, author)
        kept.append(author)
        return [book.title for book in author.books]

    @cache.cacheable
    def both():
        author = session.get(Author, 1)
        return len(author.books), titles(1, "first"), titles(1, "second")

    assert fresh(both) == (2, ["A1", "A2"], ["A1", "A2"])
    assert fresh(titles, 1, "second") == ["A1", "A2"]
    assert hits(cache, titles) == 1

    db.execute("INSERT INTO books (title, author_id) VALUES ('A3', 1)")
    assert fresh(titles, 1, "first") == fresh(titles, 1, "second") == ["A1", "A2", "A3"]


def test_a_change_that_is_not_committed_stays_out_of_the_cache(cache, session, fresh):
    name = cache.cacheable(lambda: session.get(Author, 1).name)
    author = session.get(Author, 1)
    author.name = "Unsaved"
    assert fresh(name) == "Ann"

    session.commit()
    assert name() == "Unsaved"


def test_instances_come_back_detached_from_a_miss_and_a_hit_alike(cache, session, fresh):
    @cache.cacheable
    def author(session, id):
        return session.get(Author, id, options=[selectinload(Author.books)])

    miss, hit = fresh(author, session, 1), fresh(author, session, 1)

    assert hits(cache, author) == 1
    for found in (miss, hit):
        assert inspect(found).detached
        assert [book.title for book in found.books] == ["A1", "A2"]
        with pytest.raises(DetachedInstanceError):
            _ = found.books[0].blurb
    session.add(hit)
    hit.name = "Anna"
    session.commit()
    assert author(session, 1).name == "Anna"


def test_an_instance_from_outside_counts_by_its_values_and_may_load_no_more(cache, session, fresh):
    book = session.get(Book, 1)
    title = cache.cacheable(lambda: book.title)
    assert title() == "A1"
    book.title = "Changed"
    assert title() == "Changed"

    held = session.get(Author, 1)
    for read in (lambda: book.author.name, lambda: book.blurb, lambda: len(held.books)):
        with pytest.raises(txcache.Error, match="Pass the instance's primary key"):
            fresh(cache.cacheable(read))


def test_a_session_that_outlives_its_transaction_forgets_it(cache, db, session):
    with cache.read_only(0):
        author, gone = session.get(Author, 1), session.get(Book, 2)
        assert len(author.books) == 2
    db.execute(f"{RENAME}; DELETE FROM books WHERE id = {gone.id}")

    with cache.read_only(0):
        assert session.get(Author, 1) is author
        assert (author.name, len(author.books)) == ("Anna", 1)
        assert session.get(Book, 2) is None


def test_nothing_read_outside_leaks_into_an_older_snapshot(cache, db, session):
    with cache.read_only(0):
        cache.execute("SELECT 1")
        db.execute(RENAME)
        with cache.read_write():
            author = session.get(Author, 1)
            assert author.name == "Anna"
        assert session.get(Author, 1).name == "Ann"
    assert session.get(Author, 1).name == "Anna"


@pytest.mark.parametrize("first", ["author", "blurb", "title"])
def test_a_lazy_load_in_a_later_transaction_mixes_no_snapshots(cache, db, session, first):
    with cache.read_only(0):
        book, _held = session.get(Book, 1), session.get(Author, 1)
        session.expire(book, ["title"])
    db.execute("UPDATE books SET author_id = 2, title = 'New', blurb = 'new' WHERE id = 1")

    with cache.read_only(0):
        loaded = getattr(book, first)
        assert loaded is getattr(book, first)
        assert (book.author_id, book.author.name, book.title) == (2, "Bob", "New")
        assert book.blurb == "new"


def test_changes_to_instances_read_earlier_are_still_written(cache, db, session):
    with cache.read_only(0):
        book = session.get(Author, 1).books[0]
        author = book.author
    book.title = "Edited"
    with cache.read_write():
        assert session.get(Author, 1) is author
        session.commit()

    assert db.execute("SELECT title FROM books WHERE id = 1").fetchone() == ("Edited",)


def test_a_version_column_still_catches_a_change_based_on_a_stale_read(cache, db, session):
    with cache.read_only(0):
        book = session.get(Book, 1)
    db.execute("UPDATE books SET version = 2 WHERE id = 1")
    book.title = "Edited"

    with pytest.raises(StaleDataError):
        session.get(Author, 1)


def test_sessions_of_two_tenants_share_no_entry(cache, engine, fresh):
    def only_own(load):
        own = Book.author_id == load.session.info["author"]
        load.statement = load.statement.options(with_loader_criteria(Book, own))

    @cache.cacheable
    def titles(session):
        return [book.title for book in session.scalars(select(Book).order_by(Book.id))]

    for author, expected in [(1, ["A1", "A2"]), (2, ["B1"]), (1, ["A1", "A2"])]:
        with sessionmaker(engine, class_=Session)() as session:
            session.info["author"] = author
            event.listen(session, "do_orm_execute", only_own)
            assert fresh(titles, session) == expected
    assert hits(cache, titles) == 1


def test_nor_do_they_when_the_function_finds_its_session_in_a_closure(cache, session, fresh):
    name = cache.cacheable(lambda: session.get(Author, session.info["author"]).name)

    for author, expected in [(1, "Ann"), (2, "Bob"), (1, "Ann")]:
        session.info["author"] = author
        assert fresh(name) == expected


def test_a_translated_schema_is_in_the_key(cache, db, engine, fresh):
    db.execute("""
        DROP SCHEMA IF EXISTS acme CASCADE; CREATE SCHEMA acme;
        CREATE TABLE acme.authors AS SELECT 1 AS id, 'Acme' AS name
    """)
    name = cache.cacheable(lambda session: session.get(Author, 1).name)

    for schema, expected in [("public", "Ann"), ("acme", "Acme")] * 2:
        with Session(engine.execution_options(schema_translate_map={None: schema})) as session:
            assert fresh(name, session) == expected
    db.execute("DROP SCHEMA acme CASCADE")


def test_an_ordinary_session_is_refused(engine):
    with orm.Session(engine) as session, pytest.raises(txcache.Error, match="class_="):
        session.get(Author, 1)
