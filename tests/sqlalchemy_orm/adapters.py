"""The consistency checker's reads, through one long-lived session that holds on to instances."""

import asyncio
from collections import deque

from sqlalchemy import func, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import txcache
from tests.consistency.adapters import AsyncCacheAdapter, CacheAdapter
from tests.consistency.workload import SPAN
from txcache.sqlalchemy import Session, create_engine
from txcache.sqlalchemy.asyncio import AsyncSession, create_async_engine

held = deque(maxlen=500)


class Base(DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "items"

    id: Mapped[int] = mapped_column(primary_key=True)
    writer: Mapped[int]
    shelf: Mapped[int]
    amount: Mapped[int]


def query(session, kind, key):
    if kind == "totals":
        totals = select(Item.writer, func.count(), func.sum(Item.amount)).group_by(Item.writer)
        return [tuple(row) for row in session.execute(totals)]
    if kind == "item":
        items = [item] if (item := session.get(Item, key)) else []
    else:
        where = Item.id.between(key, key + SPAN - 1) if kind == "span" else Item.shelf == key
        items = session.scalars(select(Item).where(where)).all()
    held.extend(items)
    rows = [(item.writer, item.id, item.shelf, item.amount) for item in items]
    return [row[:2] for row in rows] if kind == "ids" else rows


class OrmAdapter(CacheAdapter):
    """With `cache_selects`, there is no cacheable function at all."""

    def __init__(self, cache_selects=False):
        self.cache = cache = txcache.Cache(policy="always")
        session = Session(create_engine(cache, cache_selects=cache_selects))

        def read(kind, key):
            if kind == "nested":
                ids = query(session, "ids", key)
                return [row for _, each in ids for row in cached("item", each)]
            return query(session, kind, key)

        cached = read if cache_selects else cache.cacheable(read)
        self._query, self._cached = read, cached


class AsyncOrmAdapter(AsyncCacheAdapter):
    def __init__(self, cache_selects=False):
        self.cache = cache = txcache.AsyncCache(policy="always")
        self._runner = asyncio.Runner()
        session = AsyncSession(create_async_engine(cache, cache_selects=cache_selects))
        one_at_a_time = asyncio.Lock()

        @cache.cacheable
        async def cached(kind, key):
            if kind == "nested":
                ids = await session.run_sync(query, "ids", key)
                found = await asyncio.gather(*(cached("item", each) for _, each in ids))
                return [row for rows in found for row in rows]
            return await session.run_sync(query, kind, key)

        async def bare(kind, key):
            async with one_at_a_time:
                return await session.run_sync(query, kind, key)

        self._query, self._cached = bare, cached
