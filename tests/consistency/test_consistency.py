import pytest

from tests.consistency.checker import Checker

pytestmark = pytest.mark.usefixtures("db")


def check(stack, adapter, transactions, **options):
    with Checker(stack.env, f"tests.consistency.{adapter}", longest_rest=10, **options) as checker:
        checker.wait_for(transactions=transactions, commits=transactions // 40, timeout=100)
    print(checker.report)
    return checker.report


@pytest.mark.parametrize("adapter", ["CacheAdapter", "AsyncCacheAdapter"])
def test_every_transaction_sees_one_fresh_state(stack, adapter):
    report = check(stack, f"adapters:{adapter}", transactions=1200)

    assert report.violations == []
    assert not report.errors, report
    assert report.hit_rate > 0.5


def test_so_it_does_from_the_nodes_alone_and_without_old_values_in_the_log(stack):
    options = {"options": {"near_cache_bytes": 0}, "full_identity": False}
    report = check(stack, "adapters:CacheAdapter", transactions=400, writers=2, **options)

    assert report.violations == []
    assert not report.errors, report
    assert report.hits > 100


def test_a_run_does_not_reach_back_to_the_tables_of_the_one_before(stack, cache):
    with cache.read_only(30):  # so that the first run's pins are kept
        cache.query("SELECT 1")
    for seed in (1, 2):
        options = {"seed": seed, "readers": 1, "writers": 1, "stalenesses": (30,)}
        report = check(stack, "adapters:CacheAdapter", transactions=200, **options)

        assert report.violations == []


def test_a_cache_that_drops_invalidations_is_caught(stack):
    report = check(stack, "sabotage:DropsInvalidations", transactions=500, readers=1, writers=2)

    assert {"stale", "torn"} <= {violation.kind for violation in report.violations}


def test_a_cache_that_ignores_pin_sets_is_caught(stack):
    report = check(stack, "sabotage:IgnoresPinSets", transactions=500, readers=1, writers=2)

    assert "torn" in {violation.kind for violation in report.violations}
