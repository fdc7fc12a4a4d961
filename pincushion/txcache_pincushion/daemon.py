"""The pincushion's life: follow the database, lead when no one else does, recover from faults."""

import asyncio
import logging
from collections.abc import Callable

import psycopg

from txcache_core.errors import Error
from txcache_pincushion.config import Config
from txcache_pincushion.decoding import open_stream
from txcache_pincushion.follower import Follower
from txcache_pincushion.holders import Holders
from txcache_pincushion.leader import Leader
from txcache_pincushion.messages import BrokenStream
from txcache_pincushion.postgres import Postgres, fetch_row
from txcache_pincushion.sequencer import Sequencer
from txcache_protos.bulletin import Bulletin
from txcache_protos.publisher import Publisher
from txcache_protos.server import Server

log = logging.getLogger("txcache.pincushion")

_LEADER_LOCK = int.from_bytes(b"txcache")
#: The server ends the session that holds the lock when it has been silent for this long.
_LEADER_TIMEOUT = "2500ms"
_CAMPAIGN_SECONDS = 0.1
_RETRY_SECONDS = 0.5


class Pincushion:
    def __init__(self, config: Config, on_ready: Callable[[str], None]) -> None:
        self._config = config
        self._on_ready = on_ready
        self._was_ready = False
        self._bulletin = Bulletin()
        self._server = Server(config.listen, config.security)

    async def run(self) -> None:
        """Until cancelled. Faults before it is first ready are raised, and later ones retried."""
        config = self._config
        publisher = Publisher(self._bulletin, config.max_subscribers, config.relay_after)
        publisher.add_to(self._server)
        await self._server.grpc.start()
        reassuring = asyncio.create_task(publisher.reassure())
        try:
            while True:
                try:
                    await self._follow()
                except (psycopg.Error, Error) as error:
                    if not self._was_ready:
                        raise Error(f"The pincushion cannot start. {error}") from None
                    log.error("Lost the change stream, and trying again: %s", error)
                await asyncio.sleep(_RETRY_SECONDS)
        finally:
            reassuring.cancel()
            await self._server.grpc.stop(grace=0.5)

    async def _follow(self) -> None:
        """One slot's lifetime."""
        postgres = Postgres(self._config.dsn)
        async with await postgres.connect() as connection:
            log.info("Opening a slot on database %s.", postgres.database.name)
            async with open_stream(postgres) as stream:
                (barrier,) = await fetch_row(connection, "SELECT pg_current_xact_id()::text")
                await connection.close()
                self._bulletin.database = postgres.database
                secrets = self._config.security.secrets
                follower = Follower(stream, Sequencer(int(barrier)), self._bulletin, secrets)
                while True:
                    try:
                        await self._campaign(postgres, follower)
                    except BrokenStream:
                        raise
                    except (psycopg.Error, Error) as error:
                        if not self._was_ready:
                            raise
                        log.warning("Standing by, after a fault: %s", error)
                    await follower.catch_up()
                    await asyncio.sleep(_CAMPAIGN_SECONDS)

    async def _campaign(self, postgres: Postgres, follower: Follower) -> None:
        """One control session's lifetime: stand by until it gets the lock, then lead."""
        control = await postgres.connect(idle_session_timeout=_LEADER_TIMEOUT)
        holders = Holders(postgres, self._config.max_pin_age)
        try:
            while not (await fetch_row(control, "SELECT pg_try_advisory_lock(%s)", _LEADER_LOCK))[
                0
            ]:
                await follower.catch_up()
                if follower.sequencer.latest:
                    self._ready("Standing by: another pincushion leads.")
                await asyncio.sleep(_CAMPAIGN_SECONDS)
            leader = Leader(self._config, control, holders, follower, self._bulletin)
            await leader.lead(lambda: self._ready("Serving pins."))
        finally:
            follower.leading = False
            self._bulletin.withdraw()
            await control.close()
            await holders.close()

    def _ready(self, state: str) -> None:
        if not self._was_ready:
            self._was_ready = True
            log.info(state)
            self._on_ready(self._server.address)
