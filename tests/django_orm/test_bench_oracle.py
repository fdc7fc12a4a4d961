"""The judge of bench/django_caches."""

from bench.django_caches.oracle import Oracle
from bench.django_caches.workload import Operation, Workload


def test_an_old_answer_is_late_until_its_time_is_up_or_the_client_writes():
    workload = Workload(products=20, orm_writes=0, outside_writes=0)
    _, price, stars = next(workload.first_rows())
    oracle, read = Oracle(workload), Operation("product", 0)

    def verdict(price, at):
        return oracle.judge(read, at, ("Category 0", price, stars[::-1], len(stars), sum(stars)))

    assert (verdict(price, 9), verdict(-1, 9)) == ("right", "wrong")
    oracle.wrote(Operation("price", 0, -1, outside=True), committed_at=10)
    assert (verdict(-1, 10.5), verdict(price, 10.5)) == ("right", "late")
    assert verdict(price, 11.5) == "wrong"
    oracle.wrote(Operation("price", 1, 5), committed_at=10.6)
    assert verdict(price, 10.7) == "wrong"
