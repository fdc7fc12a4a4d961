"""How each cache is set up, following its own documentation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bench.django_caches.workload import category_of

Page = Callable[[int], Any]


def _as_written(product_page: Page, category_page: Page) -> tuple[Page, Page]:
    return product_page, category_page


@dataclass(frozen=True)
class Contender:
    #: Django settings, given the URL of a Redis database of its own.
    settings: Callable[[str], dict[str, Any]]
    apps: list[str] = field(default_factory=list)
    wrap: Callable[[Page, Page], tuple[Page, Page]] = _as_written

    @property
    def is_txcache(self) -> bool:
        return "txcache.django" in self.apps


def _cachalot(redis: str) -> dict[str, Any]:
    return {"CACHES": {"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": redis}}}


def _cacheops(redis: str) -> dict[str, Any]:
    return {"CACHEOPS_REDIS": redis, "CACHEOPS": {"shop.*": {"ops": "all", "timeout": 3600}}}


def _cached_as(product_page: Page, category_page: Page) -> tuple[Page, Page]:
    """Whole results, each invalidated by the querysets that are listed for it."""
    from cacheops import cached_as

    from bench.django_caches.shop.models import Category, Product, Review

    def product(pk: int) -> Any:
        return cached_as(
            Product.objects.filter(pk=pk),
            Review.objects.filter(product=pk),
            Category.objects.filter(pk=category_of(pk)),
        )(product_page)

    def category(pk: int) -> Any:
        samples = Category.objects.filter(pk=pk), Product.objects.filter(category=pk)
        return cached_as(*samples)(category_page)

    # Building the querysets costs more than a hit does, so each key's function is kept.
    return _kept(product), _kept(category)


def _kept(decorate: Callable[[int], Page]) -> Page:
    pages: dict[int, Page] = {}
    return lambda pk: (pages.get(pk) or pages.setdefault(pk, decorate(pk)))(pk)


def _in_transactions(product_page: Page, category_page: Page) -> tuple[Page, Page]:
    """As the middleware would run them."""
    from txcache.django import cache

    def in_transaction(page: Page) -> Page:
        def run(pk: int) -> Any:
            with cache.read_only():
                return page(pk)

        return run

    return in_transaction(product_page), in_transaction(category_page)


def _cacheable(product_page: Page, category_page: Page) -> tuple[Page, Page]:
    from txcache.django import cacheable

    return _in_transactions(cacheable(product_page), cacheable(category_page))


CONTENDERS = {
    "no cache": Contender(lambda _: {}),
    "cachalot": Contender(_cachalot, ["cachalot"]),
    "cacheops": Contender(_cacheops, ["cacheops"]),
    "cacheops, @cached_as": Contender(_cacheops, ["cacheops"], _cached_as),
    "txcache, CACHE_QUERIES": Contender(
        lambda _: {"TXCACHE": {"CACHE_QUERIES": True}}, ["txcache.django"], _in_transactions
    ),
    "txcache, @cacheable": Contender(lambda _: {}, ["txcache.django"], _cacheable),
}

#: Like against like: caching with no annotations, and caching of whole functions.
PEERS = {
    "txcache, CACHE_QUERIES": ["cachalot", "cacheops"],
    "txcache, @cacheable": ["cachalot", "cacheops", "cacheops, @cached_as"],
}
