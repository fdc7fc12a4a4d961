"""Read/write transactions, which go straight to the database."""

from contextlib import suppress
from typing import Any

import psycopg

from txcache._options import Settings
from txcache._runtime import Runtime
from txcache._session import CURRENT_SNAPSHOT, Session, failed, position_in, raise_any_error
from txcache._timestamp import Timestamp
from txcache_core.errors import Error
from txcache_protos import clock

#: Later than any snapshot, so only a pin taken after the reader began can meet it.
_UNKNOWN_POSITION = 2**64 - 1


class WritingSession(Session):
    writable = True

    def __init__(self, runtime: Runtime, settings: Settings, isolation: str | None) -> None:
        super().__init__(runtime, settings)
        self.timestamp: Timestamp | None = None
        self._begin = f"BEGIN ISOLATION LEVEL {isolation}".encode() if isolation else b"BEGIN"

    async def begin(self, connection: Any) -> None:
        await self.forget_stale_statements(connection)
        commands = b";".join([self._begin, *self.applying_settings(connection)])
        raise_any_error(await self.io.result(connection.batch(commands)))

    def near_hit(self, key: bytes) -> None:
        """The cache holds no uncommitted state, so it has nothing for this transaction."""

    async def commit(self) -> None:
        try:
            # A snapshot taken after the commit sees it, and all that the transaction saw.
            results = await self.end(b"COMMIT;" + CURRENT_SNAPSHOT)
        finally:
            self.runtime.committed_at = clock.now()
        if not results:
            return
        raise_any_error(results[:1])
        known = len(results) == 2 and not failed(results[1])
        self.timestamp = Timestamp(position_in(results[1]) if known else _UNKNOWN_POSITION)
        if results[0].command_status == b"ROLLBACK":
            raise Error(
                "The transaction was rolled back, because one of its statements failed and the"
                " error was caught. To carry on after one, use tx.connection.transaction()."
            )

    async def roll_back(self) -> None:
        with suppress(psycopg.OperationalError):
            results = await self.end(b"ROLLBACK;" + CURRENT_SNAPSHOT)
            if len(results) == 2 and not failed(results[1]):
                self.timestamp = Timestamp(position_in(results[1]))
