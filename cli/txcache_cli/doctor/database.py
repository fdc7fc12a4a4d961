"""The doctor's read-only view of a database."""

from typing import Any

import psycopg
from psycopg.rows import namedtuple_row


class Database:
    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self.connection = connection
        # Transaction-scoped, so that nothing is left behind on a pooler's connection.
        connection.execute("SET TRANSACTION READ ONLY")
        connection.execute("SET LOCAL search_path = pg_catalog")

    def rows(self, query: str, *params: object) -> list[Any]:
        cursor = self.connection.cursor(row_factory=namedtuple_row)
        return cursor.execute(query, params or None).fetchall()

    def value(self, query: str, *params: object) -> Any:
        return self.rows(query, *params)[0][0]

    def setting(self, name: str) -> str | None:
        """None if there is no such setting. Raises InsufficientPrivilege if it is hidden."""
        with self.connection.transaction():
            value: str | None = self.value("SELECT current_setting(%s, true)", name)
            return value
