"""Settings that differ from one deployment to the next."""

from django.test import override_settings

from tests.django_orm.library.models import Book
from tests.django_orm.reads import warmed


def test_cached_queries_follow_use_tz(configure):
    configure(CACHE_QUERIES=True)
    for aware in (True, False):
        with override_settings(USE_TZ=aware):
            added = warmed(lambda: Book.objects.get(pk=-1).added)
            assert (added.tzinfo is not None) == aware
