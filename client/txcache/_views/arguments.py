"""A view's arguments as text, which is how one poll can carry those of every instance."""

from datetime import timedelta
from typing import Any

import psycopg
from psycopg.adapt import AdaptersMap, Dumper, PyFormat, Transformer

from txcache._errors import InvalidArgument
from txcache._views.parsing import Shape


class _HexDumper(Dumper):
    """With no connection, psycopg's own escapes bytes for a quoted literal, not a parameter."""

    oid = psycopg.postgres.types["bytea"].oid

    def dump(self, obj: Any) -> bytes:
        return b"\\x" + bytes(obj).hex().encode()


class _SignedIntervalDumper(Dumper):
    """Under the SQL standard's IntervalStyle, a lone leading sign applies to every field."""

    oid = psycopg.postgres.types["interval"].oid

    def dump(self, obj: timedelta) -> bytes:
        return b"%+d day %+d second %+d microsecond" % (obj.days, obj.seconds, obj.microseconds)


def params_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if args and kwargs:
        raise InvalidArgument("Pass a view's parameters all by position or all by name.")
    return args or kwargs or None


def dump(shape: Shape, params: Any) -> tuple[tuple[str | None, ...], tuple[int, ...]]:
    """Each parameter as text, and the type that psycopg would send it as."""
    if params is None:
        return (), ()
    wanted = set(shape.parameters)
    given = set(params if isinstance(params, dict) else range(len(params)))
    if not wanted <= given or (isinstance(params, tuple) and wanted != given):
        names = sorted(name for name in wanted if isinstance(name, str))
        takes = (
            f"the parameters {', '.join(names)} by name" if names else f"{len(wanted)} parameters"
        )
        raise InvalidArgument(f"The view takes {takes}, and was given {len(given)}.")
    adapters = AdaptersMap(psycopg.adapters)
    for kind in (bytes, bytearray, memoryview):
        adapters.register_dumper(kind, _HexDumper)
    adapters.register_dumper(timedelta, _SignedIntervalDumper)
    transformer = Transformer(adapters)
    values = [params[each] for each in shape.parameters]
    dumped = transformer.dump_sequence(values, [PyFormat.TEXT] * len(values))
    texts = tuple(None if value is None else bytes(value).decode() for value in dumped)
    return texts, transformer.types or ()
