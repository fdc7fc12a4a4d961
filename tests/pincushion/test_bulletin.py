from txcache_core.pins import Pin
from txcache_core.timeline import Tick
from txcache_pincushion.sequencer import Step
from txcache_protos.bulletin import Bulletin


def publish(bulletin, number, writes=b"", continues=True):
    bulletin.record(Step("era", Tick(number, writes), None, continues))
    bulletin.pins.append(Pin(number, "", number, number))


def replayed(bulletin, after):
    return [step.tick.number for step in bulletin.steps_after(after)]


def test_a_subscriber_too_far_behind_for_replay_is_shown_a_gap():
    bulletin = Bulletin()
    for number in range(1, 41):
        publish(bulletin, number, bytes(2**20))

    assert replayed(bulletin, after=40) == []
    assert replayed(bulletin, after=37) == [38, 39, 40]
    assert replayed(bulletin, after=1) == list(range(26, 41))


def test_nothing_is_replayed_from_before_a_break_in_continuity():
    bulletin = Bulletin()
    publish(bulletin, 1)
    publish(bulletin, 2)
    publish(bulletin, 4, continues=False)

    assert replayed(bulletin, after=1) == [4]


def test_a_tick_is_not_sent_before_its_pin():
    bulletin = Bulletin()
    publish(bulletin, 1)
    bulletin.record(Step("era", Tick(2, b""), None, continues=True))

    assert replayed(bulletin, after=0) == [1]
