"""A transactional cache for PostgreSQL: no keys, no expiry times, no invalidation code."""

from txcache._async_cache import AsyncCache
from txcache._blocks import AsyncTransaction, Transaction
from txcache._cache import Cache
from txcache._errors import CacheWarning, SnapshotLost
from txcache._explain import Explanation
from txcache._keys import KeyTrace, UnkeyableArgument, register_key
from txcache._origins import File, Token
from txcache._stats import Stats
from txcache._timestamp import Timestamp
from txcache_core.errors import Error

__all__ = [
    "AsyncCache",
    "AsyncTransaction",
    "Cache",
    "CacheWarning",
    "Error",
    "Explanation",
    "File",
    "KeyTrace",
    "SnapshotLost",
    "Stats",
    "Timestamp",
    "Token",
    "Transaction",
    "UnkeyableArgument",
    "register_key",
]
