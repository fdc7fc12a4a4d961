"""Ticks from a database whose commits become visible in another order than they are logged."""

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from tests.core.models import quick
from txcache_core import tags
from txcache_pincushion.messages import Commit, Marker
from txcache_pincushion.sequencer import Sequencer

FIRST_XID = 2**32 - 6  # so that each run crosses a 32-bit wrap
choices = st.integers(0, 5)


def commit(xid):
    """Its one tag is its transaction id."""
    return Commit(xid, tags.pack([(xid, tags.ALL, tags.ALL)]))


def xids_in(step):
    return {tag for tag, _, _ in tags.unpack(step.tick.writes)}


class OutOfOrderCommits(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.next_xid = self.xmax = FIRST_XID
        self.writing, self.logged, self.visible = [], [], set()
        self.exported = None
        self.markers = []
        self.visible_at = {}
        #: Each sequencer, with the steps that it has made.
        self.followers = {Sequencer(barrier=FIRST_XID): []}

    @rule(count=st.integers(1, 3))
    def begin(self, count):
        self.writing += [self._new_xid() for _ in range(count)]

    @precondition(lambda self: self.writing)
    @rule(which=choices, aborts=st.sampled_from([False, False, False, True]))
    def log_or_abort(self, which, aborts):
        xid = self.writing.pop(which % len(self.writing))
        if aborts:
            self._end(xid)
            return
        self.logged.append(xid)
        for sequencer in self.followers:
            sequencer.add(commit(xid))

    @precondition(lambda self: self.logged)
    @rule(which=choices)
    def become_visible(self, which):
        xid = self.logged.pop(which % len(self.logged))
        self.visible.add(xid)
        self._end(xid)

    @rule()
    def export_or_mark(self):
        """The two halves of taking a pin, between which anything may happen."""
        if marker := self.exported:
            self._end(self._new_xid())
            self.exported = None
            self.markers.append(marker)
            for sequencer, steps in self.followers.items():
                steps += filter(None, [sequencer.mark(marker)])
            return
        running = sorted(xid for xid in self.writing + self.logged if xid < self.xmax)
        snapshot = f"{min(running, default=self.xmax)}:{self.xmax}:{','.join(map(str, running))}"
        self.exported = Marker("era", len(self.markers) + 1, snapshot)
        self.visible_at[self.exported.number] = set(self.visible)

    @precondition(lambda self: len(self.followers) < 4)
    @rule()
    def follower_joins(self):
        barrier = self._new_xid()
        self._end(barrier)
        self.followers[Sequencer(barrier)] = []

    @precondition(lambda self: self.markers)
    @rule(which=choices)
    def old_marker_comes_again(self, which):
        for sequencer in self.followers:
            assert sequencer.mark(self.markers[which % len(self.markers)]) is None

    @invariant()
    def each_tick_is_what_its_pin_sees_and_the_one_before_does_not(self):
        for steps in filter(None, self.followers.values()):
            first, *rest = steps
            assert not first.continues and first.tick.writes == tags.WRITE_EVERYTHING
            assert first.tick.number + len(rest) == len(self.markers)
            for number, step in enumerate(rest, first.tick.number + 1):
                assert step.continues and step.tick.number == number
                assert xids_in(step) == self.visible_at[number] - self.visible_at[number - 1]

    def teardown(self):
        """Once all transactions end, every follower is in step and holds nothing back."""
        while self.writing:
            self.log_or_abort(0, aborts=False)
        while self.logged:
            self.become_visible(0)
        for _ in range(4):
            self.export_or_mark()
        self.each_tick_is_what_its_pin_sees_and_the_one_before_does_not()
        for sequencer, steps in self.followers.items():
            assert steps and not sequencer.has_waiting

    def _new_xid(self):
        self.next_xid += 1
        return self.next_xid - 1

    def _end(self, xid):
        self.xmax = max(self.xmax, xid + 1)


TestOutOfOrderCommits = OutOfOrderCommits.TestCase
TestOutOfOrderCommits.settings = quick


def started(roles=""):
    sequencer = Sequencer(barrier=100)
    sequencer.mark(Marker("era", 1, "100:100:", roles))
    return sequencer


def test_a_commit_decoded_before_it_is_visible_waits_for_the_pin_that_sees_it():
    sequencer = started()
    sequencer.add(commit(101))
    sequencer.add(commit(102))

    assert xids_in(sequencer.mark(Marker("era", 2, "101:103:101"))) == {102}
    assert xids_in(sequencer.mark(Marker("era", 3, "101:104:101"))) == set()
    assert xids_in(sequencer.mark(Marker("era", 4, "105:105:"))) == {101}


def test_a_follower_makes_no_tick_while_a_commit_from_before_its_slot_could_yet_appear():
    late = Sequencer(barrier=105)

    assert late.mark(Marker("era", 7, "101:106:101")) is None
    assert not late.mark(Marker("era", 8, "107:107:")).continues
    assert late.mark(Marker("era", 9, "108:108:")).continues


def test_a_missed_marker_or_another_era_breaks_continuity():
    for marker in (Marker("era", 3, "102:102:"), Marker("other", 2, "102:102:")):
        step = started().mark(marker)

        assert not step.continues
        assert step.tick.writes == tags.WRITE_EVERYTHING


def test_a_change_of_roles_invalidates_everything():
    step = started(roles="before").mark(Marker("era", 2, "102:102:", "after"))

    assert step.continues
    assert step.tick.writes == tags.WRITE_EVERYTHING
