"""Judges answers from the log of writes alone. It is not told which cache gave them."""

from bisect import bisect_left, bisect_right
from typing import Any, Literal

from bench.django_caches.workload import (
    CATEGORIES,
    PRODUCTS_SHOWN,
    REVIEWS_SHOWN,
    STALENESS,
    Operation,
    Workload,
    category_of,
)


class Oracle:
    """State n is the database after n writes."""

    def __init__(self, workload: Workload) -> None:
        rows = list(workload.first_rows())
        self._prices = [[(0, price)] for _, price, _ in rows]
        self._reviews = [[(0, each) for each in stars] for _, _, stars in rows]
        self._committed_at: list[float] = []
        self._last_own_write = 0

    def wrote(self, write: Operation, committed_at: float) -> None:
        self._committed_at.append(committed_at)
        state = len(self._committed_at)
        history = self._prices if write.kind == "price" else self._reviews
        history[write.key].append((state, write.value))
        if not write.outside:
            self._last_own_write = state

    def judge(
        self, read: Operation, began: float, answer: Any
    ) -> Literal["right", "late", "wrong"]:
        newest = len(self._committed_at)
        oldest = max(self._last_own_write, bisect_left(self._committed_at, began - STALENESS))
        if answer == self._answer(read, newest):
            return "right"
        is_late = any(answer == self._answer(read, state) for state in range(oldest, newest))
        return "late" if is_late else "wrong"

    def _answer(self, read: Operation, state: int) -> Any:
        if read.kind == "product":
            stars = [each for at, each in self._reviews[read.key] if at <= state]
            category = f"Category {category_of(read.key)}"
            latest = stars[::-1][:REVIEWS_SHOWN]
            return category, self._price(read.key, state), latest, len(stars), sum(stars)
        products = range(read.key, len(self._prices), CATEGORIES)
        by_price = sorted((self._price(product, state), product) for product in products)
        return f"Category {read.key}", by_price[:PRODUCTS_SHOWN], len(products)

    def _price(self, product: int, state: int) -> int:
        history = self._prices[product]
        return history[bisect_right(history, state, key=lambda change: change[0]) - 1][1]
