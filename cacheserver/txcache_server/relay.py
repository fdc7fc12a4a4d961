"""Passes the pincushion's updates on, so that it need not write to every client itself."""

from txcache_core import tags
from txcache_core.timeline import Tick
from txcache_protos.bulletin import Bulletin, Step
from txcache_protos.subscription import pins_of
from txcache_protos.v1.pincushion_pb2 import Update


class Relay:
    def __init__(self, replay_bytes: int) -> None:
        self.bulletin = Bulletin(replay_bytes)
        self._tick = 0

    def pass_on(self, update: Update) -> None:
        bulletin, era, arrived = self.bulletin, update.era, pins_of(update)
        if era != bulletin.era:
            bulletin.pins.clear()
            self._tick = arrived[-1].number
            bulletin.record(
                Step(era, Tick(self._tick, tags.WRITE_EVERYTHING), None, continues=False)
            )
        for tick in update.ticks:
            if tick.number > self._tick:
                row_keys = tick.row_keys if tick.HasField("row_keys") else None
                continues = tick.number == self._tick + 1
                bulletin.record(Step(era, Tick(tick.number, tick.writes), row_keys, continues))
                self._tick = tick.number

        pins = bulletin.pins
        while pins and pins[-1].number >= arrived[0].number:
            pins.pop()
        if pins and pins[-1].number + 1 != arrived[0].number:
            pins.clear()
        pins.extend(arrived)
        while len(pins) > 1 and pins[0].number < update.oldest_pin:
            pins.popleft()

        bulletin.database.CopyFrom(update.database)
        bulletin.nodes = list(update.nodes)
        bulletin.announce(to_all=not update.on_demand)
