"""The oracle itself, on histories small enough to judge by eye."""

import pytest

from tests.consistency.oracle import find_violations
from tests.consistency.records import Commit, Observation, WriterLog
from tests.consistency.workload import Item, Plan, Read


def log(writer, *periods):
    """Writer `n` has the one row `n`, whose amount is its number of commits."""
    commits = [Commit((Item(writer, writer, 0, k),), *p) for k, p in enumerate(periods, 1)]
    return WriterLog(WriterLog().commits + commits)


def saw(*amounts, at, staleness=0, **after):
    plan = Plan((Read("item", 0), Read("item", 1)), staleness)
    results = tuple(((n, n, 0, k),) if k else () for n, k in enumerate(amounts))
    return Observation(plan, began=at, ended=at + 0.1, results=results, **after)


def verdicts(*observations, witnessed=()):
    """The writers' first commits come one after the other, and their second ones overlap."""
    logs = [log(0, (10, 11), (30, 33)), log(1, (20, 21), (31, 32))]
    logs[0].witnessed = list(witnessed)
    return [violation.kind for violation in find_violations(logs, observations)]


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (saw(0, 0, at=5), []),
        (saw(1, 0, at=15), []),
        (saw(1, 0, at=25, staleness=5), []),
        (saw(1, 0, at=21.9, staleness=None), []),
        (saw(2, 1, at=31.5), []),
        (saw(1, 2, at=31.5), []),
        (saw(1, 0, at=25, staleness=3), ["stale"]),
        (saw(1, 0, at=22.1, staleness=None), ["stale"]),
        (saw(0, 1, at=25, staleness=100), ["torn"]),
        (saw(1, 1, at=15), ["torn"]),
        (saw(1, 7, at=25), ["torn"]),
        (saw(0, 0, at=15, staleness=100, after_commit=(0, 1)), ["after"]),
        (saw(1, 0, at=15, staleness=100, after_commit=(0, 1)), []),
    ],
)
def test_one_transaction(observation, expected):
    assert verdicts(observation) == expected


def test_going_back_from_an_earlier_transaction_is_caught_only_if_it_was_named():
    earlier = saw(1, 1, at=25)

    assert verdicts(earlier, saw(1, 0, at=26, staleness=100)) == []
    assert verdicts(earlier, saw(1, 0, at=26, staleness=100, after_reading=earlier)) == ["after"]


def test_overlapping_commits_have_only_one_order():
    assert verdicts(saw(2, 1, at=31.5), saw(1, 2, at=31.5)) == ["fork", "fork"]
    assert verdicts(saw(2, 1, at=31.5), witnessed=[(1, 2)]) == ["fork"]
    assert verdicts(saw(2, 1, at=31.5), witnessed=[(1, 1), (2, 1), (2, 2)]) == []
