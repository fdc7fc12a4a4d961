import random

import pytest

from txcache._io import run
from txcache._views.ordering import place
from txcache._views.rows import Row


@pytest.mark.parametrize("size", [0, 1, 127, 128, 129, 1000, 20_000])
def test_placing_rows_agrees_with_a_stable_sort(size):
    chance, rounds = random.Random(size), []

    async def arrange(values):
        rounds.append(len(values))
        return sorted(range(len(values)), key=values.__getitem__)

    old = sorted((f"{chance.randrange(size + 1):06}",) for _ in range(size))
    new = [Row((n,), (), (f"{chance.randrange(size + 2):06}",)) for n in range(9)]
    merged = [(sort, None) for sort in old]
    for at, row in reversed(run(place(old, new, arrange))):
        merged.insert(at, (row.sort, row.values))

    everything = [(sort, None) for sort in old] + [(row.sort, row.values) for row in new]
    assert merged == sorted(everything, key=lambda pair: pair[0])
    assert len(rounds) <= 3
