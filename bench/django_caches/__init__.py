"""One Django workload under no cache, django-cachalot, django-cacheops and txcache."""

from bench.django_caches.race import Figures, measure

__all__ = ["Figures", "measure"]
