"""Checks that SQL is select-project-join, with PostgreSQL's own parser, and cuts it into clauses.

The clauses are the user's own tokens, never a regenerated query, so their meaning cannot drift.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import postgast
from postgast import pg_query_pb2 as ast

from txcache._errors import InvalidArgument

_PLACEHOLDER = re.compile(r"%(?:%|(?:\((?P<name>[^)]+)\))?[sbt])")
_CLAUSES = {
    "with_clause": "WITH",
    "values_lists": "VALUES",
    "into_clause": "INTO",
    "distinct_clause": "DISTINCT",
    "group_clause": "GROUP BY",
    "having_clause": "HAVING",
    "window_clause": "a window",
    "limit_count": "LIMIT",
    "limit_offset": "OFFSET",
    "locking_clause": "a locking clause such as FOR UPDATE",
}
_FROM_ITEMS = {"range_subselect": "a subquery", "range_table_sample": "TABLESAMPLE"}


class UnsupportedView(InvalidArgument):
    """The SQL is outside the form that can be maintained."""


def refuse(construct: str) -> NoReturn:
    raise UnsupportedView(
        f"A view cannot maintain SQL with {construct}. It takes one SELECT over inner joins of"
        " tables with primary keys, with WHERE and ORDER BY. For anything else use cache.query."
    )


class Token(NamedTuple):
    kind: str
    text: str
    depth: int


class Table(NamedTuple):
    name: str
    #: What the query calls it.
    reference: str
    only: bool


class Sort(NamedTuple):
    expression: Sequence[Token]
    #: The output column that the expression may stand for, by position from 1 or by name.
    output: int | str | None
    descending: bool
    nulls_first: bool


@dataclass(frozen=True)
class Shape:
    #: With $1, $2 and so on for the placeholders.
    sql: str
    #: For each of those, its position or name among the arguments.
    parameters: tuple[int | str, ...]
    targets: Sequence[Token]
    sources: Sequence[Token]
    condition: Sequence[Token]
    order_by: Sequence[Token]
    tables: tuple[Table, ...]
    sorts: tuple[Sort, ...]
    functions: tuple[str, ...]

    def select(
        self, columns: Sequence[str], parameters: Sequence[str], restriction: str = "true"
    ) -> str:
        """Other columns over the same joins and conditions."""
        condition = render(self.condition, parameters) or "true"
        return (
            f"SELECT {', '.join(filter(None, columns))} FROM {render(self.sources, parameters)}"
            f" WHERE ({condition}) AND {restriction}"
        )


def render(tokens: Sequence[Token], parameters: Sequence[str]) -> str:
    return " ".join(
        parameters[int(token.text[1:]) - 1] if token.kind == "PARAM" else token.text
        for token in tokens
    )


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


@lru_cache(maxsize=1000)
def parse(sql: str, has_arguments: bool) -> Shape:
    """As in psycopg, a percent sign is special only in SQL that is given arguments."""
    numbered, parameters = _number_placeholders(sql) if has_arguments else (sql, ())
    select = _select_in(numbered)
    tables = tuple(table for item in select.from_clause for table in _tables_in(item))
    tokens = list(_tokens_of(numbered))
    if not tables or tokens[0].kind != "SELECT":
        refuse("no FROM clause" if not tables else "a query that does not start with SELECT")
    placeholders = sum(m[0] != "%%" for m in _PLACEHOLDER.finditer(sql)) if has_arguments else 0
    if sum(token.kind == "PARAM" for token in tokens) != placeholders:
        raise InvalidArgument(
            "Write a view's parameters as %s or %(name)s, outside quotes and comments."
        )
    clauses = _clauses_of(tokens)
    order_by = clauses.get("ORDER", [])[1:]
    return Shape(
        sql=numbered,
        parameters=parameters,
        targets=clauses["SELECT"],
        sources=clauses["FROM"],
        condition=clauses.get("WHERE", []),
        order_by=order_by,
        tables=tables,
        sorts=tuple(map(_sort_of, select.sort_clause, _split_at_commas(order_by))),
        functions=tuple(_functions_in(select)),
    )


def _number_placeholders(sql: str) -> tuple[str, tuple[int | str, ...]]:
    parameters: list[int | str] = []

    def number(match: re.Match[str]) -> str:
        if match[0] == "%%":
            return "%"
        # As in psycopg, a name used twice is one parameter, and so has one type.
        if (parameter := match["name"] or len(parameters)) not in parameters:
            parameters.append(parameter)
        return f" ${parameters.index(parameter) + 1} "

    return _PLACEHOLDER.sub(number, sql), tuple(parameters)


def _select_in(sql: str) -> Any:
    try:
        statements = postgast.parse(sql).stmts
    except postgast.PgQueryError as error:
        if wanted := len(_number_placeholders(sql)[1]):
            raise InvalidArgument(f"The view takes {wanted} parameters, and was given 0.") from None
        raise InvalidArgument(f"The view's SQL does not parse: {error}.") from None
    if len(statements) != 1:
        refuse("several statements" if statements else "no statement")
    if (kind := statements[0].stmt.WhichOneof("node")) != "select_stmt":
        refuse(str(kind).removesuffix("_stmt").replace("_", " ").upper())
    select = statements[0].stmt.select_stmt
    if select.op != ast.SETOP_NONE:
        refuse(ast.SetOperation.Name(select.op).removeprefix("SETOP_"))
    for field, _ in select.ListFields():
        if field.name in _CLAUSES:
            refuse(_CLAUSES[field.name])
    return select


def _tables_in(item: Any) -> Iterator[Table]:
    kind = item.WhichOneof("node")
    if kind == "join_expr":
        join = item.join_expr
        if join.jointype != ast.JOIN_INNER:
            refuse(f"an outer join ({ast.JoinType.Name(join.jointype).removeprefix('JOIN_')} JOIN)")
        if join.HasField("alias"):
            refuse("an alias for a join")
        yield from _tables_in(join.larg)
        yield from _tables_in(join.rarg)
    elif kind == "range_var":
        table = item.range_var
        if table.alias.colnames:
            refuse("column aliases in FROM")
        name = ".".join(quoted(part) for part in (table.schemaname, table.relname) if part)
        alias = table.alias.aliasname
        yield Table(name, quoted(alias) if alias else name, only=not table.inh)
    else:
        refuse(_FROM_ITEMS.get(kind, "a function in FROM"))


def _functions_in(select: Any) -> Iterator[str]:
    for _, node in postgast.walk(select):
        if isinstance(node, ast.SubLink):
            refuse("a subquery")
        if isinstance(node, ast.JsonAggConstructor):
            refuse("a JSON aggregate")
        if isinstance(node, ast.FuncCall):
            name = node.funcname[-1].string.sval
            if node.HasField("over"):
                refuse(f"the window function {name}()")
            yield name


def _tokens_of(sql: str) -> Iterator[Token]:
    source, depth = sql.encode(), 0
    for token in postgast.scan(sql).tokens:
        kind, text = ast.Token.Name(token.token), source[token.start : token.end].decode()
        if not kind.endswith("_COMMENT") and text != ";":
            depth -= text in (")", "]")
            yield Token(kind, text, depth)
            depth += text in ("(", "[")


def _clauses_of(tokens: list[Token]) -> dict[str, list[Token]]:
    clause: list[Token] = []
    clauses = {"SELECT": clause}
    for previous, token in pairwise(tokens):
        # These keywords also serve as column names, and in IS DISTINCT FROM.
        is_plain_word = previous.text == "." or previous.kind in ("AS", "DISTINCT")
        if token.kind in ("FROM", "WHERE", "ORDER") and not token.depth and not is_plain_word:
            clause = clauses[token.kind] = []
        else:
            clause.append(token)
    return clauses


def _split_at_commas(tokens: Sequence[Token]) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.text == "," and not token.depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _sort_of(item: Any, tokens: list[Token]) -> Sort:
    sort = item.sort_by
    if sort.sortby_dir == ast.SORTBY_USING:
        refuse("ORDER BY ... USING")
    descending = sort.sortby_dir == ast.SORTBY_DESC
    says_nulls = sort.sortby_nulls != ast.SORTBY_NULLS_DEFAULT
    modifiers = (sort.sortby_dir != ast.SORTBY_DEFAULT) + 2 * says_nulls
    nulls_first = sort.sortby_nulls == ast.SORTBY_NULLS_FIRST if says_nulls else descending

    output: int | str | None = None
    if sort.node.HasField("a_const"):
        output = sort.node.a_const.ival.ival
    elif len(fields := sort.node.column_ref.fields) == 1:
        output = fields[0].string.sval
    return Sort(tokens[: len(tokens) - modifiers], output, descending, nulls_first)
