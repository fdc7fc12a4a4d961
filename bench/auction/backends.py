"""The contenders, behind the one interface that the site is written against."""

import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import psycopg
import redis

import txcache

NEAR_CACHE_BYTES = 4 * 2**30


class NoCache:
    """Reads run in autocommit with prepared statements, the quickest way that psycopg has."""

    #: For how many seconds a cache may serve what has changed.
    staleness: float | None = None

    def __init__(self, env: Mapping[str, str]) -> None:
        self._db = psycopg.connect(env["TXCACHE_DSN"], autocommit=True, prepare_threshold=0)
        self.execute: Callable[..., Any] = self._db.execute

    def cached(self, function: Any) -> Any:
        return function

    def many(self, function: Any, ids: Sequence[int], load: Callable[..., Any]) -> list[Any]:
        """`function` of each id. `load` gives the same from one query."""
        return list(load(ids)) if ids else []

    def reading(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def writing(self) -> AbstractContextManager[Any]:
        return self._db.transaction()

    def forget(self, calls: Iterable[tuple[Any, ...]]) -> None:
        """These calls, each a function and its arguments, may now give something else."""

    def counts(self) -> Counter[str]:
        return Counter()


class Redis(NoCache):
    """Cache-aside. Entries expire if there is a staleness, and are deleted on writes if not."""

    def __init__(self, env: Mapping[str, str]) -> None:
        super().__init__(env)
        self._redis: Any = redis.Redis.from_url(env["REDIS_URL"], single_connection_client=True)
        self._counts = Counter[str]()

    def cached(self, function: Any) -> Any:
        def cached(*args: Any) -> Any:
            key = _key(function, *args)
            if (found := self._redis.get(key)) is not None:
                self._counts["hits"] += 1
                return pickle.loads(found)
            self._counts["misses"] += 1
            value = function(*args)
            self._redis.set(key, pickle.dumps(value), px=self._expiry())
            return value

        cached.__name__ = function.__name__
        return cached

    def many(self, function: Any, ids: Sequence[int], load: Callable[..., Any]) -> list[Any]:
        found = self._redis.mget([_key(function, id) for id in ids]) if ids else []
        values = {id: pickle.loads(each) for id, each in zip(ids, found, strict=True) if each}
        self._counts["hits"] += len(values)
        if missing := [id for id in ids if id not in values]:
            self._counts["misses"] += len(missing)
            pipeline = self._redis.pipeline(transaction=False)
            for id, value in zip(missing, load(missing), strict=True):
                values[id] = value
                pipeline.set(_key(function, id), pickle.dumps(value), px=self._expiry())
            pipeline.execute()
        return [values[id] for id in ids]

    def forget(self, calls: Iterable[tuple[Any, ...]]) -> None:
        if not self.staleness and (keys := [_key(*call) for call in calls]):
            self._redis.delete(*keys)

    def counts(self) -> Counter[str]:
        return self._counts.copy()

    def _expiry(self) -> int | None:
        return int(self.staleness * 1000) if self.staleness else None


def _key(function: Any, *args: Any) -> str:
    return f"{function.__name__}{args}"


class TxCache(NoCache):
    def __init__(self, env: Mapping[str, str]) -> None:
        self._cache = txcache.Cache(
            env["TXCACHE_DSN"],
            pincushion=env["TXCACHE_PINCUSHION"],
            secret=env["TXCACHE_SECRET"],
            near_cache_bytes=NEAR_CACHE_BYTES,
        )
        self.execute = self._cache.execute

    def cached(self, function: Any) -> Any:
        return self._cache.cacheable(function)

    def many(self, function: Any, ids: Sequence[int], load: Callable[..., Any]) -> list[Any]:
        return list(function.map(ids))

    def reading(self) -> AbstractContextManager[Any]:
        return self._cache.read_only(self.staleness)

    def writing(self) -> AbstractContextManager[Any]:
        return self._cache.read_write()

    def counts(self) -> Counter[str]:
        stats = self._cache.stats()
        return Counter(hits=stats.hits, misses=stats.misses, **stats.misses_by_cause)

    def resize(self, max_bytes: int | None) -> int:
        """Shrink the near cache while it is warm, which no option does. Gives its size."""
        era = self._cache._engine.runtime.feed.era
        store = era.store
        while max_bytes and store.max_bytes > max_bytes:
            with era.lock:
                store.resize(max(max_bytes, min(store.max_bytes, store.size) - 2**23))
            time.sleep(0.001)  # lets ticks in
        return store.size

    def __txcache_key__(self) -> str:
        return "backend"


KINDS = {
    "none": NoCache,
    "ceiling": NoCache,
    "explicit": Redis,
    "expiry": Redis,
    "txcache": TxCache,
}

#: The worker sets this before it imports the site.
current: NoCache
