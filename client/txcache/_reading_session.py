"""The database side of a read-only transaction: its snapshot, and the reports on its queries."""

from contextlib import AbstractContextManager, suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any

import psycopg
from psycopg import errors
from psycopg.rows import tuple_row

from txcache import _escapes
from txcache._connection import Tracked
from txcache._errors import SnapshotLost
from txcache._frame import QUERY_FAILED
from txcache._session import CURRENT_SNAPSHOT, Session, failed, position_in, raise_any_error

if TYPE_CHECKING:
    from txcache._read_only import ReadOnly

_BEGIN = b"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
_SNAPSHOT_TOO_OLD = "72000"


class ReadingSession(Session):
    writable = False

    def __init__(self, tx: "ReadOnly") -> None:
        super().__init__(tx.runtime, tx.settings)
        self._tx = tx
        #: The position of the snapshot, if it is not a pin's.
        self.position: int | None = None

    async def begin(self, connection: Any) -> None:
        while await self._tx.take_pins():
            if await self._begin_at_pin(connection):
                return
        await self.forget_stale_statements(connection)
        commands = b";".join([_BEGIN, CURRENT_SNAPSHOT, *self.applying_settings(connection)])
        results = await self.io.result(connection.batch(commands))
        raise_any_error(results)
        self.position = position_in(results[1])

    async def restart(self, lost: SnapshotLost) -> None:
        self._tx.move_on(lost)
        connection = self.connection_in_use
        connection.owner = None
        try:
            await self.io.result(connection.batch(b"ROLLBACK"))
            await self.begin(connection)
        finally:
            connection.owner = self

    async def close(self) -> None:
        # Rolling back also undoes any SET, so the pool's sessions keep their settings.
        with suppress(psycopg.OperationalError):
            await self.end(b"ROLLBACK")

    def statement(self, connection: Tracked) -> AbstractContextManager[None]:
        self.check_usable(connection)
        return _Statement(self._tx, connection)

    async def _begin_at_pin(self, connection: Any) -> bool:
        tx = self._tx
        era, context, snapshot = tx.settle_on_pin()
        await self.forget_stale_statements(connection)
        # A restarted server, or another one, gives the same names to other snapshots.
        unproven = connection.behind_pooler or connection.proven_era != era.name
        commands = [
            _BEGIN,
            b"SET TRANSACTION SNAPSHOT '%s'" % snapshot.encode(),
            b"SHOW txcache.context",
            *[CURRENT_SNAPSHOT] * unproven,
            *self.applying_settings(connection),
            b"SET LOCAL txcache.track = explain"
            if tx.explains
            else b"SET LOCAL txcache.track = on",
        ]
        results = await self.io.result(connection.batch(b";".join(commands)))
        released = len(results) == 2 and failed(results[1]) and not connection.broken
        if not released:
            raise_any_error(results)
        if released or (unproven and not tx.is_at_pin(position_in(results[3]))):
            if unproven:
                era.context = b""  # Serve no more until our DSN is known to lead to its server.
            await self.io.result(connection.batch(b"ROLLBACK"))
            tx.move_on(SnapshotLost("This transaction's pin has been released. Run it again."))
            return False
        connection.proven_era = era.name
        if results[2].get_value(0, 0) != context:
            # The server's or the role's defaults have changed since our keys were made.
            tx.stop_caching("the session's settings are not those of a new connection")
            era.context = b""
            await self._pool.renew()
        return True


class _Statement:
    """Charges what one exchange with the server read to the call that made it."""

    __slots__ = ("_connection", "_tx")

    def __init__(self, tx: "ReadOnly", connection: Tracked) -> None:
        self._tx = tx
        self._connection = connection

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        tx, connection = self._tx, self._connection
        reports = connection.reports.copy()
        connection.reports.clear()
        for report in reports:
            if report.ends_caching:
                tx.stop_caching(report.body)
                connection.distrust_prepared_statements()

        lost = _as_snapshot_lost(error, connection) if error else None
        if reports or not lost:
            tx.has_read = True
        frame = _escapes.responsible_frame()
        if frame and frame.tx is not tx:
            _escapes.report(frame, "queries through another transaction's connection")
        elif frame and not (lost and not tx.has_read and connection.will_retry):
            for report in reports:
                report.charge_to(frame, connection.parameters)
            if error:
                frame.spoil(QUERY_FAILED)
            elif not reports or connection.pgconn.pipeline_status:
                frame.spoil("a query was streamed, pipelined or otherwise not tracked")
            elif connection.row_factory is not tuple_row:
                frame.spoil("the connection's row_factory was changed; give it to a cursor instead")

        if lost:
            raise lost from error
        if isinstance(error, errors.ReadOnlySqlTransaction):
            error.args = (
                f"{error}. Write inside `with cache.read_write():`, not a cacheable call.",
            )


def _as_snapshot_lost(error: BaseException, connection: Tracked) -> SnapshotLost | None:
    if not isinstance(error, psycopg.Error):
        return None
    if error.diag.source_function == "RevalidateCachedQuery":
        connection.distrust_prepared_statements()  # a table's columns changed under one
    elif error.sqlstate != _SNAPSHOT_TOO_OLD:
        return None
    return SnapshotLost(f"The schema has changed: {error.diag.message_primary}. Run it again.")
