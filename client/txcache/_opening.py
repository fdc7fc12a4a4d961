"""The commands that open a transaction, sent in one packet with its first statement.

Waking the server costs more than a simple query does. psycopg's own pipeline mode would spend the
saving on Python, so this replaces one private step of its cursor, in the versions it was tested on.
"""

from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any, NamedTuple

import psycopg
from psycopg import generators, pq
from psycopg.pq.abc import PGresult

CAN_SHARE_A_PACKET = psycopg.__version__.startswith("3.3.") and psycopg.Pipeline.is_supported()

_FATAL_ERROR = int(pq.ExecStatus.FATAL_ERROR)


class Opening(NamedTuple):
    commands: list[bytes]
    #: Is given their results, up to any error. It raises if the transaction is not as it should be.
    check: Callable[[list[PGresult]], None]


class SendsOpening:
    """For a cursor, whose connection may have an `opening` that is still to be sent."""

    __slots__ = ()

    def _maybe_prepare_gen(self: Any, query: Any, **options: Any) -> Any:
        as_usual = super()._maybe_prepare_gen(query, **options)  # type: ignore[misc]
        return as_usual if self._conn.opening is None else self._after_opening(query, as_usual)

    def _after_opening(self: Any, query: Any, as_usual: Any) -> Generator[Any, Any, None]:
        connection, pgconn = self._conn, self._pgconn
        opening, connection.opening = connection.opening, None
        prepared, name = self._get_prepared(query)
        # A text with no parameters may hold several statements, which a pipeline cannot.
        if prepared is prepared.SHOULD or (prepared is prepared.NO and not query.params):
            opening.check((yield from connection.exchange(b";".join(opening.commands))))
            yield from as_usual
            return

        pgconn.enter_pipeline_mode()
        for command in opening.commands:
            pgconn.send_query_params(command, None)
        if name:
            self._send_query_prepared(name, query)
        else:
            self._execute_send(query)
        pgconn.pipeline_sync()
        yield from generators.send(pgconn)

        opened: list[PGresult] = []
        for _ in opening.commands:
            answer = yield from generators.fetch_many(pgconn)
            if not opened or opened[-1].status != _FATAL_ERROR:
                opened += answer
        connection.reports.clear()
        results = yield from generators.fetch_many(pgconn)
        with suppress(psycopg.OperationalError):  # The results say better why the server left.
            yield from generators.fetch_many(pgconn)
            pgconn.exit_pipeline_mode()
        try:
            opening.check(opened)
        except BaseException:
            connection.reports.clear()  # Nobody will see what it read.
            raise

        if key := connection._prepared.maybe_add_to_cache(query, prepared, name):
            connection._prepared.validate(key, prepared, name, results)
        self._check_results(results)
        self._set_results(results)
