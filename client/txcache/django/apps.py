"""The app, which brings the template tag and the system checks."""

from typing import Any

from django.apps import AppConfig, apps
from django.conf import settings
from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from txcache._keys import register_key
from txcache.django._options import Options

_MIDDLEWARE = "txcache.django.Middleware"


class TxCacheConfig(AppConfig):
    name = "txcache.django"
    label = "txcache"

    def ready(self) -> None:
        checks.register(_check_settings)
        if apps.is_installed("django.contrib.auth"):
            from django.contrib.auth.models import AnonymousUser

            register_key(AnonymousUser, vars)  # so that `request.user` can always be an argument


def _check_settings(**_: Any) -> list[checks.CheckMessage]:
    try:
        Options.from_settings()
    except ImproperlyConfigured as error:
        return [checks.Error(str(error), id="txcache.E001")]
    middleware = list(settings.MIDDLEWARE or ())
    if middleware and middleware[0] != _MIDDLEWARE:
        return [
            checks.Warning(
                f"{_MIDDLEWARE!r} is not first in MIDDLEWARE.",
                hint="Put it first. Visitors may not read back what is written outside it, such as"
                " their session, and it cannot see the headers that are added outside it.",
                id="txcache.W001",
            )
        ]
    return []
