"""The consistency checker's reads, through the ORM."""

from django.db.models import Count, Sum

from tests.consistency.workload import SPAN
from tests.django_orm import project
from txcache.django import cache, cacheable

_COLUMNS = ("writer", "id", "shelf", "amount")


def query(kind, key):
    from tests.django_orm.library.models import Item

    if kind == "totals":
        return list(Item.objects.values_list("writer").annotate(Count("pk"), Sum("amount")))
    if kind == "ids":
        return list(Item.objects.filter(shelf=key).values_list("writer", "id"))
    where = {
        "item": {"pk": key},
        "shelf": {"shelf": key},
        "span": {"pk__range": (key, key + SPAN - 1)},
    }
    return [
        [getattr(item, name) for name in _COLUMNS] for item in Item.objects.filter(**where[kind])
    ]


@cacheable
def cached(kind, key):
    if kind == "nested":
        return [row for _, each in cached("ids", key) for row in cached("item", each)]
    return query(kind, key)


class DjangoAdapter:
    def __init__(self, **options):
        project.set_up(POLICY="always", **options)

    def run(self, plan):
        with cache.read_only(plan.staleness, after=plan.after) as tx:
            results = [
                (cached if read.cached else query)(read.kind, read.key) for read in plan.reads
            ]
        return results, tx.timestamp

    def counts(self):
        stats = cache.stats()
        return stats.hits, stats.misses

    def close(self):
        cache.close()
