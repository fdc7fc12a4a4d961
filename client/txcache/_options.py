"""Checks on the options that a transaction is opened with."""

from collections.abc import Mapping
from datetime import timedelta
from numbers import Real
from typing import TypeAlias

from psycopg import IsolationLevel

from txcache._errors import InvalidArgument

#: Names and values, in the order they are applied.
Settings: TypeAlias = tuple[tuple[str, str], ...]

_RESERVED = ("txcache.", "transaction_isolation", "transaction_read_only")


def seconds_of(staleness: object) -> float:
    seconds = staleness.total_seconds() if isinstance(staleness, timedelta) else staleness
    if isinstance(seconds, Real) and not isinstance(seconds, bool) and float(seconds) >= 0:
        return float(seconds)
    raise InvalidArgument(
        f"staleness={staleness!r} is not a length of time. Pass a number of seconds or a timedelta,"
        " not negative; 0 sees all that has committed."
    )


def settings_of(settings: Mapping[str, object]) -> Settings:
    if not isinstance(settings, Mapping):
        raise InvalidArgument('settings must be a mapping, such as {"search_path": "acme"}.')
    checked = {}
    for name, value in settings.items():
        if not isinstance(name, str) or name.lower().startswith(_RESERVED):
            raise InvalidArgument(f"{name!r} is not a setting that a transaction may be given.")
        if value is None or isinstance(value, list | tuple | set | dict | bytes):
            raise InvalidArgument(f"The setting {name} is {value!r}. Give its value as a string.")
        text = ("on" if value else "off") if isinstance(value, bool) else str(value)
        if "\0" in name + text:
            raise InvalidArgument(f"The setting {name!r} has a NUL character. Remove it.")
        checked[name.lower()] = text
    # The role comes last, as it may lack the right to change the others.
    return tuple(sorted(checked.items(), key=lambda item: (item[0] == "role", item[0])))


def isolation_of(level: IsolationLevel | str) -> str:
    name = level.name if isinstance(level, IsolationLevel) else str(level)
    name = name.strip().upper().replace(" ", "_")
    if name not in IsolationLevel.__members__:
        raise InvalidArgument(
            f"{level!r} is not an isolation level. Choose 'read committed', 'repeatable read' or"
            " 'serializable'."
        )
    return name.replace("_", " ")
