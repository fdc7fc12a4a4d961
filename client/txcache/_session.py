"""What both kinds of transaction do with a database connection."""

from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager, contextmanager
from typing import Any

import psycopg
from psycopg import errors, pq
from psycopg.pq.abc import PGresult

from txcache import _escapes
from txcache._connection import Tracked
from txcache._errors import SnapshotLost
from txcache._io import Io
from txcache._options import Settings
from txcache._pool import Pool
from txcache._runtime import Runtime
from txcache_core.errors import Error
from txcache_core.snapshot import Snapshot

CURRENT_SNAPSHOT = b"SELECT pg_catalog.pg_current_snapshot()"

_IDLE = pq.TransactionStatus.IDLE
_FATAL_ERROR = pq.ExecStatus.FATAL_ERROR
_CONNECTION_ATTEMPTS = 3
_PREPARE_THRESHOLD = 5  # psycopg's own default
_ENDED = "This transaction has ended. Query inside its `with` block."


class Session:
    """A transaction's turn on one pooled connection, taken at its first query."""

    writable: bool

    def __init__(self, runtime: Runtime, settings: Settings) -> None:
        self.runtime = runtime
        self.io: Io = runtime.io
        self.settings = settings
        #: Held while the transaction starts, runs a statement, or ends.
        self.lock: AbstractAsyncContextManager[Any] = self.io.lock()
        self.connection_in_use: Any = None
        self.ended = False
        self._pool: Pool

    async def connect(self) -> Any:
        if self.connection_in_use is None or self.runtime.forked:
            async with self.lock:
                if self.ended:
                    raise Error(_ENDED)
                self._pool = self.runtime.pool(self.writable)
                if self.connection_in_use is None:
                    await self._take_and_begin()
        return self.connection_in_use

    def starves_others(self) -> bool:
        """Whether it holds a connection when no more are to be had."""
        return self.connection_in_use is not None and self._pool.is_exhausted()

    async def begin(self, connection: Any) -> None:
        raise NotImplementedError

    def leave_without_waiting(self, connection: Any) -> bool:
        return False

    async def restart(self, lost: SnapshotLost) -> None:
        """Begin again on the same connection, or raise `lost`."""
        raise lost

    def statement(self, connection: Tracked) -> AbstractContextManager[None]:
        """Surrounds each of the application's exchanges with the server."""
        return self._plain_statement(connection)

    async def end(self, commands: bytes) -> list[PGresult]:
        """Run the closing commands, if a connection was ever taken, and give it back."""
        self.ended = True
        if self.runtime.forked:
            return []
        try:
            async with self.lock:
                if (connection := self.connection_in_use) is None:
                    return []
                if connection.lock.locked():
                    # Only our caller could finish the stream, so waiting would be for ever.
                    raise psycopg.OperationalError(
                        "The transaction was rolled back, because a stream() or copy() was still"
                        " open at its end. Finish or close it inside the `with` block."
                    )
                if self.leave_without_waiting(connection):
                    self.connection_in_use = None
                    return []
                results: list[PGresult] = await self.io.result(connection.batch(commands))
                return results
        finally:
            connection, self.connection_in_use = self.connection_in_use, None
            if connection is not None:
                await self._pool.give_back(connection)

    async def forget_stale_statements(self, connection: Any) -> None:
        """A prepared statement keeps the tables, types and literals that it was parsed with.

        PostgreSQL does not parse it again for a table that now shadows another, or a time zone.
        """
        epoch = self.runtime.feed.schema_epoch
        under = (epoch, [setting for setting in self.settings if "." not in setting[0]])
        if connection.prepared_under and connection.prepared_under[0] != epoch:
            # psycopg drops its prepared statements when it rolls back.
            await self.io.result(connection.batch(b"BEGIN"))
            await self.io.result(connection.rollback())
            connection.prepared_under = None
        connection.prepared_under = connection.prepared_under or under
        # Under other settings it is cheaper to do without them than to drop them at each switch.
        usable = connection.prepared_under == under and not connection.behind_pooler
        connection.prepare_threshold = _PREPARE_THRESHOLD if usable else None

    def applying_settings(self, connection: Any) -> list[bytes]:
        if not self.settings:
            return []
        encoding, quote = connection.info.encoding, pq.Escaping(connection.pgconn).escape_literal
        calls = [
            b"pg_catalog.set_config(%s, %s, true)"
            % (quote(name.encode(encoding)), quote(value.encode(encoding)))
            for name, value in self.settings
        ]
        return [b"SELECT " + b", ".join(calls)]

    def check_usable(self, connection: Tracked) -> None:
        if self.runtime.forked:
            raise Error("This connection belongs to the parent process.")
        if connection.pgconn.transaction_status == _IDLE:
            raise Error("A COMMIT or ROLLBACK ended this transaction early. Leave that to txcache.")

    @contextmanager
    def _plain_statement(self, connection: Tracked) -> Iterator[None]:
        self.check_usable(connection)
        if frame := _escapes.responsible_frame():
            _escapes.report(frame, "queries through another transaction's connection")
        yield

    async def _take_and_begin(self) -> None:
        for attempts_left in reversed(range(_CONNECTION_ATTEMPTS)):
            connection = await self._pool.take()
            try:
                await self.begin(connection)
                if self.ended:  # Its block may have been cancelled, and will not give this back.
                    raise Error(_ENDED)
            except BaseException as error:
                died = connection.broken and isinstance(error, psycopg.Error)
                await self._pool.give_back(connection)
                if not (died and attempts_left):
                    raise
                # The server was probably restarted, and the rest of the pool is dead too.
                await self._pool.renew()
            else:
                connection.owner, self.connection_in_use = self, connection
                return


def failed(result: PGresult) -> bool:
    return result.status == _FATAL_ERROR


def raise_any_error(results: list[PGresult]) -> None:
    for result in results:
        if failed(result):
            raise errors.error_from_result(result)


def position_in(result: PGresult) -> int:
    return Snapshot.parse((result.get_value(0, 0) or b"").decode()).position
