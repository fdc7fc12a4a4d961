import os
import secrets

from psycopg.conninfo import conninfo_to_dict

# `txcache run` sets TXCACHE_DSN. Your own site keeps the DATABASES it has, and changes ENGINE.
_database = conninfo_to_dict(os.environ["TXCACHE_DSN"])

DATABASES = {
    "default": {
        "ENGINE": "txcache.django",
        "NAME": _database.pop("dbname"),
        "OPTIONS": _database,
        "CONN_MAX_AGE": 60,
    }
}
INSTALLED_APPS = ["txcache.django", "django.contrib.sessions", "shop"]
MIDDLEWARE = [
    "txcache.django.Middleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
]
TXCACHE = {"STALENESS": 5, "CACHE_PAGES": {"PATHS": ["/"], "DROP_COOKIES": ["*"]}}

SECRET_KEY = os.environ.get("DJANGO_SECRET_KEY") or secrets.token_hex()
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
ROOT_URLCONF = "shop.views"
TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
