"""One Django workload under no cache, django-cachalot, django-cacheops and txcache."""
