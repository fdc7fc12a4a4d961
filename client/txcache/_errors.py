"""What the client raises and warns of."""

from txcache_core.errors import Error


class SnapshotLost(Error):
    """The transaction's snapshot can no longer be read. Run the transaction again."""


class InvalidArgument(Error, ValueError):
    """The caller passed something that txcache cannot use."""


class CacheWarning(UserWarning):
    """A cacheable function does something that caching cannot follow."""
