"""txcache for Django: an app, a database backend and a middleware. See docs/django.md."""

try:
    import django  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "txcache.django needs Django. Install the extra txcache[django].",
        name=error.name,
    ) from None

from txcache.django._cache import DjangoCache
from txcache.django._middleware import Middleware

cache = DjangoCache()
cacheable = cache.cacheable

__all__ = ["Middleware", "cache", "cacheable"]
