"""VIEW_SEEDS=300 makes this the long run."""

import os
import random

import pytest

from tests.views.generator import Table, view_over


@pytest.mark.parametrize("seed", range(int(os.environ.get("VIEW_SEEDS", 6))))
def test_maintained_results_match_the_database(cache, db, watch, seed):
    chance = random.Random(seed)
    tables = [Table(f"t{n}", chance) for n in range(3)]
    db.execute(";".join(statement for table in tables for statement in table.create()))
    views = [watch(sql) for sql in sorted({view_over(tables, chance) for _ in range(5)})]

    for _ in range(30):
        for _ in range(chance.randint(1, 2)):
            db.execute(";".join(chance.choice(tables).write() for _ in range(chance.randint(1, 4))))
        for view in views:
            # Instances that go unread for a while have several patches to take at once.
            for parameter in chance.sample(range(4), chance.randint(0, 2)):
                view(parameter)

    stats = cache.stats()
    assert stats.misses <= 4 * len(views) < stats.hits, "each instance is computed only once"
