"""The session that campaigns for the leader's lock, and writes markers while it holds it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from psycopg.rows import TupleRow

from txcache_core.snapshot import Snapshot
from txcache_pincushion.postgres import Connection, Postgres, Unresponsive, fetch_row

_LEADER_LOCK = int.from_bytes(b"txcache")
#: The server ends the session, and so frees the lock, when it has been silent for this long.
_SERVER_PATIENCE = "2500ms"
#: By now a leader that is cut off has been replaced, and must send its subscribers away.
_OUR_PATIENCE_SECONDS = 3.0


class Control:
    """Whoever loses the lock has lost this session, so no two pins ever share a number."""

    def __init__(self, connection: Connection, deadline: asyncio.Timeout) -> None:
        self._connection = connection
        self._deadline = deadline

    async def try_lock(self) -> tuple[bool, Snapshot]:
        """Whether we lead now, and the current snapshot."""
        query = "SELECT pg_try_advisory_lock(%s), pg_current_snapshot()::text"
        locked, snapshot = await self._ask(query, _LEADER_LOCK)
        return locked, Snapshot.parse(snapshot)

    async def hold_lock(self) -> None:
        await self._ask("SELECT 1")

    async def snapshot(self) -> Snapshot:
        return Snapshot.parse((await self._ask("SELECT pg_current_snapshot()::text"))[0])

    async def emit(self, marker: str) -> None:
        await self._ask("SELECT pg_logical_emit_message(true, 'txcache', %s::text)", marker)

    async def _ask(self, query: str, *params: object) -> TupleRow:
        row = await fetch_row(self._connection, query, *params)
        self._deadline.reschedule(asyncio.get_running_loop().time() + _OUR_PATIENCE_SECONDS)
        return row


@asynccontextmanager
async def open_control(postgres: Postgres) -> AsyncIterator[Control]:
    """The block is interrupted, whatever it waits for, once the session has long been silent."""
    connection = await postgres.connect(idle_session_timeout=_SERVER_PATIENCE)
    try:
        async with asyncio.timeout(_OUR_PATIENCE_SECONDS) as deadline:
            yield Control(connection, deadline)
    except TimeoutError:
        raise Unresponsive(_OUR_PATIENCE_SECONDS) from None
    finally:
        await connection.close()
