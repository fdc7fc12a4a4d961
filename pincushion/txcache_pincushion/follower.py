"""Reads the change stream into ticks. Leader and standbys all do this, each on its own slot."""

import logging
from collections.abc import Awaitable, Callable

from txcache_pincushion import messages
from txcache_pincushion.decoding import ChangeStream
from txcache_pincushion.messages import Commit, Marker
from txcache_pincushion.sequencer import Sequencer
from txcache_protos import clock
from txcache_protos.bulletin import Bulletin
from txcache_protos.security import Secrets

log = logging.getLogger("txcache.pincushion")

_PATIENCE_SECONDS = 0.25


class Follower:
    def __init__(
        self, stream: ChangeStream, sequencer: Sequencer, bulletin: Bulletin, secrets: Secrets
    ) -> None:
        self.stream = stream
        self.sequencer = sequencer
        #: Set while this pincushion is the only one that can write markers.
        self.leading = False
        self._bulletin = bulletin
        self._secrets = secrets

    def read(self) -> list[Marker]:
        """Take in what has arrived, and return the markers among it."""
        markers = []
        for raw in self.stream.available():
            message = messages.parse(raw, self._secrets)
            if isinstance(message, Commit):
                self.sequencer.add(message)
            elif message is not None:
                markers.append(message)
                if step := self.sequencer.mark(message):
                    self._bulletin.record(step)
            elif not self.leading and self.sequencer.latest:
                # It may be a leader's with another secret, whose pin numbers we must not reuse.
                log.warning("A marker is not signed with our secret. Leaving the era.")
                self.sequencer.lose_continuity()
        return markers

    async def catch_up(self) -> None:
        """Read until the stream pauses, or for a moment if it never does."""
        until = clock.now() + _PATIENCE_SECONDS
        self.read()
        while clock.now() < until and await self.stream.readable(0):
            self.read()

    async def read_through(self, marker: Marker, meanwhile: Callable[[], Awaitable[None]]) -> None:
        """Read up to our own marker. Behind a large transaction, that can take a while."""
        due = clock.now() + _PATIENCE_SECONDS
        while marker not in self.read():
            await self.stream.readable(_PATIENCE_SECONDS)
            if clock.now() > due:
                await meanwhile()
                due = clock.now() + _PATIENCE_SECONDS
