import pytest

from tests.consistency.checker import Checker


@pytest.mark.parametrize(
    ("adapter", "cache_selects"),
    [("OrmAdapter", False), ("OrmAdapter", True), ("AsyncOrmAdapter", True)],
)
def test_every_transaction_sees_one_fresh_state(stack, db, adapter, cache_selects):
    adapter = f"tests.sqlalchemy_orm.adapters:{adapter}"
    options = {"cache_selects": cache_selects}
    with Checker(stack.env, adapter, options=options, writers=2) as checker:
        checker.wait_for(transactions=300, hits=400, commits=10)
    report = checker.report
    print(report)

    assert report.violations == []
    assert not report.errors, report
