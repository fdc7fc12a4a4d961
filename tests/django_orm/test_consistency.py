import pytest

from tests.consistency.checker import Checker


@pytest.mark.parametrize("cache_queries", [False, True])
def test_every_transaction_sees_one_snapshot(stack, db, cache_queries):
    adapter, options = "tests.django_orm.adapter:DjangoAdapter", {"CACHE_QUERIES": cache_queries}
    with Checker(stack.env, adapter, options=options) as checker:
        checker.wait_for(transactions=500, hits=300, commits=30)
    assert not checker.report.violations
    assert not checker.report.errors
