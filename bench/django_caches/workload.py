"""The shop's rows, and the sequence of operations. Every contender gets the same."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from random import Random
from typing import NamedTuple

#: How old an answer may be, in seconds. This is txcache's default.
STALENESS = 1.0
CATEGORIES = 20
FIRST_REVIEWS = 5
REVIEWS_SHOWN = 5
PRODUCTS_SHOWN = 10


class Operation(NamedTuple):
    #: The pages "product" and "category", or the writes "price" and "review".
    kind: str
    key: int
    #: The new price, or the review's stars.
    value: int = 0
    #: Whether the write goes around Django, as another service's would.
    outside: bool = False

    @property
    def is_read(self) -> bool:
        return self.kind in ("product", "category")


@dataclass(frozen=True)
class Workload:
    products: int
    orm_writes: float
    outside_writes: float

    def first_rows(self) -> Iterator[tuple[int, int, list[int]]]:
        """Each product, its price and its reviews' stars."""
        random = Random(1)
        for product in range(self.products):
            yield product, random.randrange(1000), random.choices(range(1, 6), k=FIRST_REVIEWS)

    def operations(self) -> Iterator[Operation]:
        """Popularity follows Zipf's law, for writes as for reads."""
        random = Random(2)
        weights = list(accumulate(1 / rank for rank in range(1, self.products + 1)))
        while True:
            (product,) = random.choices(range(self.products), cum_weights=weights)
            chance = random.random()
            outside = chance < self.outside_writes
            if chance >= self.outside_writes + self.orm_writes:
                is_product = random.random() < 0.7
                yield (
                    Operation("product", product)
                    if is_product
                    else Operation("category", category_of(product))
                )
            elif random.random() < 0.5:
                yield Operation("price", product, random.randrange(1000), outside)
            else:
                yield Operation("review", product, random.randint(1, 5), outside)


def category_of(product: int) -> int:
    return product % CATEGORIES
