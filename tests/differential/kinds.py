"""Column types, each with a few values chosen to collide, or to sit at the edges of buckets."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import psycopg


@dataclass(frozen=True)
class Kind:
    type: str
    #: As text. In ascending order, if the kind is `ranged`.
    values: tuple
    #: Other types that can hold all the values, and that the column can be compared with.
    probes: tuple = ()
    ranged: bool = False
    collation: str = ""

    @property
    def declaration(self):
        return self.type + (f' COLLATE "{self.collation}"' if self.collation else "")


def _numbers(*numbers):
    return tuple(map(str, sorted(numbers)))


_EPOCH = datetime(2000, 1, 1)
_SMALL = (-1025, -33, -32, -1, 0, 1, 31, 32, 33, 1023, 1024, 1056, 32767)
_DAYS = ("-infinity", *(str(date(2000, 1, 1) + timedelta(n)) for n in _SMALL), "infinity")
_EDGES = (-(2**33), -(2**28), 0, 2**28, 2**33, 2**38, 2**43)
_INSTANTS = tuple(
    str(_EPOCH + timedelta(microseconds=edge + nudge)) for edge in _EDGES for nudge in (-1, 0)
)
_WORDS = ("a", "A", "a ", "", "é", "É", "b")

ID = Kind("int", _numbers(*range(10), 31, 32, 33, 64, 1023, 1024), ("bigint",), ranged=True)

_ALWAYS = [
    Kind("smallint", _numbers(*_SMALL), ("int", "bigint", "numeric"), ranged=True),
    Kind("int", _numbers(*_SMALL, 32768, 2**20, -(2**31), 2**31 - 1), ("bigint",), ranged=True),
    Kind("bigint", _numbers(*_SMALL), ("smallint", "int"), ranged=True),
    Kind("bigint", _numbers(-(2**63), -1, 0, 1, 2**32, 2**32 + 1, 2**63 - 1), ranged=True),
    Kind("quantity", _numbers(*_SMALL), ("int", "bigint"), ranged=True),
    Kind("date", _DAYS, ("timestamp", "timestamptz"), ranged=True),
    Kind("timestamp", (*_INSTANTS, "infinity"), ("date", "timestamptz"), ranged=True),
    Kind("timestamptz", _INSTANTS, ("date", "timestamp"), ranged=True),
    Kind("numeric", ("1", "1.0", "1.00", "0", "0.0", "NaN", "-2.5"), ("float8",)),
    Kind("float8", ("0", "-0", "NaN", "1.5", "0.1", "Infinity"), ("float4",)),
    Kind("float4", ("0", "-0", "NaN", "1.5", "0.1"), ("float8",)),
    Kind("text", _WORDS, ("varchar", "name", "char(3)")),
    Kind("text", _WORDS, collation="C"),
    Kind("varchar(5)", _WORDS, ("text", "char(3)")),
    Kind("char(3)", _WORDS, ("text", "varchar")),
    Kind("bool", ("true", "false")),
    Kind("mood", ("sad", "calm", "glad")),
    Kind("interval", ("1 day", "24 hours", "30 days", "1 month", "0")),
    Kind("jsonb", ('{"k": 1}', '{"k": 1.0}', "[]", "null", "1")),
    Kind("numeric[]", ("{1}", "{1.0}", "{}", "{1,NULL}", "[0:0]={1}")),
    Kind("int4range", ("[1,2]", "[1,3)", "empty", "[1,1)", "(,5)")),
    Kind("inet", ("10.0.0.1", "10.0.0.1/32", "10.0.0.1/8", "::1")),
    Kind("bit(2)", ("00", "01", "11")),  # has no hash function
]


def install(db):
    """Create the types that this server can have, and return all their kinds."""
    kinds = list(_ALWAYS)
    db.execute("CREATE DOMAIN quantity AS int; CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad')")
    if db.execute("SELECT FROM pg_available_extensions WHERE name = 'citext'").rowcount:
        db.execute("CREATE EXTENSION citext")
        kinds.append(Kind("citext", _WORDS, ("text",)))
    with suppress(psycopg.errors.FeatureNotSupported):  # a build without ICU
        db.execute(
            "CREATE COLLATION caseless"
            " (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
        )
        kinds += [Kind("text", _WORDS, collation=name) for name in ("caseless", "und-x-icu")]
    return kinds
