import asyncio
import functools

import pytest
from sqlalchemy import inspect, select
from sqlalchemy.ext.asyncio import async_sessionmaker
from sqlalchemy.orm import selectinload

import txcache
from tests.sqlalchemy_orm.models import Author, Book
from txcache.sqlalchemy.asyncio import AsyncSession, create_async_engine

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[False, True], ids=["functions", "selects"])
def run(request, stack, library):
    """Runs `scenario(cache, session)`."""

    async def run(scenario):
        options = {"pincushion": stack.pincushion, "secret": stack.secret, "policy": "always"}
        async with txcache.AsyncCache(stack.dsn, **options) as cache:
            engine = create_async_engine(cache, cache_selects=request.param)
            try:
                async with async_sessionmaker(engine, class_=AsyncSession)() as session:
                    await scenario(cache, session)
            finally:
                await engine.dispose()

    return lambda scenario: asyncio.run(run(scenario))


def test_concurrent_calls_that_share_a_session_each_have_their_own_reads(run, db):
    @run
    async def _(cache, session):
        @cache.cacheable
        async def author(session, id, _variant):
            return await session.get(Author, id, options=[selectinload(Author.books)])

        async def read():
            async with cache.read_only(0):
                held = await session.get(Author, 1)
                calls = map(functools.partial(author, session), (1, 1, 2), "abc")
                found = await asyncio.gather(*calls)
                assert all(inspect(each).detached for each in found)
                return [held.name] + [(each.name, len(each.books)) for each in found]

        assert await read() == ["Ann", ("Ann", 2), ("Ann", 2), ("Bob", 1)]
        db.execute("UPDATE authors SET name = 'Anna' WHERE id = 1; DELETE FROM books WHERE id = 1")
        assert await read() == ["Anna", ("Anna", 1), ("Anna", 1), ("Bob", 1)]
        assert cache.stats().functions[author.__qualname__].hits == 1


def test_writes_inside_and_outside_a_block(run):
    @run
    async def _(cache, session):
        @cache.cacheable
        async def names():
            return (await session.scalars(select(Author.name).order_by(Author.id))).all()

        session.add(Author(name="Cy"))
        await session.commit()
        assert await names() == ["Ann", "Bob", "Cy"]

        async with cache.read_write():
            session.add(Author(name="undone"))
            await session.flush()
            await session.rollback()
            async with session.begin():
                session.add(Author(name="Di"))
        assert await names() == await names() == ["Ann", "Bob", "Cy", "Di"]
        assert cache.stats().hits == 1


def test_the_info_of_a_session_in_a_closure_is_in_the_key(run):
    @run
    async def _(cache, made):
        async with AsyncSession(made.bind) as session, cache.read_only(0):

            @cache.cacheable
            async def name():
                return (await session.get(Author, session.info["author"])).name

            for author, expected in [(1, "Ann"), (2, "Bob"), (1, "Ann")]:
                session.info["author"] = author
                assert await name() == expected


def test_streaming_and_core(run, db):
    @run
    async def _(cache, session):
        titles = select(Book.title).order_by(Book.id)
        async with cache.read_only(0), session.bind.connect() as connection:
            assert (await connection.scalars(titles)).all() == ["A1", "A2", "B1"]
            db.execute("DELETE FROM books")
            assert [t async for t in await session.stream_scalars(titles)] == ["A1", "A2", "B1"]
        assert [title async for title in await session.stream_scalars(titles)] == []
