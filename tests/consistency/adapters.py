"""Runs the checker's transactions through `Cache` and `AsyncCache`. Copy one to plug in another."""

import asyncio

import txcache
from tests.consistency.workload import SQL


class CacheAdapter:
    """Made once in each reader process, where the TXCACHE_* variables are set."""

    def __init__(self, **options):
        self.cache = cache = txcache.Cache(**{"policy": "always"} | options)

        def query(kind, key):
            return cache.execute(SQL[kind], {"key": key}).fetchall()

        @cache.cacheable
        def cached(kind, key):
            if kind == "nested":
                return [row for _, each in cached("ids", key) for row in cached("item", each)]
            return query(kind, key)

        self._query, self._cached = query, cached

    def run(self, plan):
        """The rows of each read, and the transaction's timestamp (or None, if there is none)."""
        with self.cache.read_only(plan.staleness, after=plan.after) as tx:
            results = [self._start(read) for read in plan.reads]
        return results, tx.timestamp

    def counts(self):
        """Hits and misses so far."""
        stats = self.cache.stats()
        return stats.hits, stats.misses

    def close(self):
        self.cache.close()

    def _start(self, read):
        return (self._cached if read.cached else self._query)(read.kind, read.key)


class AsyncCacheAdapter(CacheAdapter):
    """All the reads of a transaction run at once, and so do the inner calls of a nested one."""

    def __init__(self, **options):
        self.cache = cache = txcache.AsyncCache(**{"policy": "always"} | options)
        self._runner = asyncio.Runner()

        async def query(kind, key):
            return await (await cache.execute(SQL[kind], {"key": key})).fetchall()

        @cache.cacheable
        async def cached(kind, key):
            if kind == "nested":
                ids = await cached("ids", key)
                found = await asyncio.gather(*(cached("item", each) for _, each in ids))
                return [row for rows in found for row in rows]
            return await query(kind, key)

        self._query, self._cached = query, cached

    def run(self, plan):
        return self._runner.run(self._run(plan))

    def close(self):
        with self._runner:
            self._runner.run(self.cache.close())

    async def _run(self, plan):
        async with self.cache.read_only(plan.staleness, after=plan.after) as tx:
            results = await asyncio.gather(*map(self._start, plan.reads))
        return results, tx.timestamp
