"""A view as the database understands it, and the statements that follow from that."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from psycopg.postgres import types as builtin_types
from psycopg.pq.abc import PGresult

from txcache._views.parsing import Shape, Token, render


def _oids(*names: str) -> frozenset[int]:
    return frozenset(builtin_types[name].oid for name in names)


#: Types whose text is the same in the change stream and in every session.
_PLAIN = _oids("int2", "int4", "int8", "text", "varchar", "uuid")
_INTEGERS = _oids("int2", "int4", "int8")
_NUMBERS = _INTEGERS | _oids("numeric", "float4", "float8")


class Type(NamedTuple):
    oid: int
    name: str
    collatable: bool
    pseudo: bool
    has_array: bool

    @property
    def is_plain(self) -> bool:
        return self.oid in _PLAIN

    @property
    def suits_a_key(self) -> bool:
        """The change stream prints money in the pincushion's locale, which may not be ours."""
        return self.has_array and self.oid not in _oids("money")

    @property
    def is_integer(self) -> bool:
        return self.oid in _INTEGERS

    @property
    def is_number(self) -> bool:
        return self.oid in _NUMBERS


class Source(NamedTuple):
    """One table of the FROM clause. A self-join has two."""

    #: The table, or all its partitions.
    relations: frozenset[int]
    key: tuple[str, ...]
    key_types: tuple[Type, ...]
    #: Where the key is in a row of `Plan.select`.
    columns: tuple[int, ...]


class SortKey(NamedTuple):
    column: int
    type: Type
    collation: str
    descending: bool
    nulls_first: bool


@dataclass(frozen=True)
class Plan:
    shape: Shape
    parameter_types: tuple[Type, ...]
    #: For each of the user's columns, its name if it is a table's, and its type.
    outputs: tuple[tuple[bytes | None, int], ...]
    #: Added after them, as text: each table's primary key, and what ORDER BY sorts on.
    hidden: tuple[Sequence[Token], ...]
    sources: tuple[Source, ...]
    order: tuple[SortKey, ...]
    #: Every relation whose definition matters.
    relations: frozenset[int]
    #: If not, results are cached with plain invalidation.
    maintainable: bool

    @cached_property
    def whole(self) -> str:
        """The statement that computes one instance from scratch."""
        parameters = placeholders(self.parameter_types)
        order_by = render(self.shape.order_by, parameters)
        return self.select(parameters) + (f" ORDER BY {order_by}" if order_by else "")

    def select(self, parameters: Sequence[str], restriction: str = "true") -> str:
        """The view and its hidden columns, unsorted, with these expressions as its parameters."""
        columns = [render(self.shape.targets, parameters)]
        for at, expression in enumerate(self.hidden):
            columns.append(f"({render(expression, parameters)})::text AS _txcache_{at}")
        return self.shape.select(columns, parameters, restriction)

    def matches(self, result: PGresult, extra_columns: int = 0) -> bool:
        """False if a table's columns have changed since the plan was made."""
        return result.nfields == len(self.outputs) + len(self.hidden) + extra_columns and all(
            type == result.ftype(at) and name in (None, result.fname(at))
            for at, (name, type) in enumerate(self.outputs)
        )


def placeholders(types: Sequence[Type]) -> list[str]:
    return [f"(${number}::{type.name})" for number, type in enumerate(types, 1)]
