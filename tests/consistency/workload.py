"""The table, what readers ask of it, and the right answer to each question."""

from dataclasses import dataclass
from typing import NamedTuple

IDS = 48
SHELVES = 24  # So many that some are always empty.
SPAN = 4

SCHEMA = """
    DROP TABLE IF EXISTS items, progress;
    CREATE TABLE items (
        id int PRIMARY KEY, writer int NOT NULL, shelf int NOT NULL, amount int NOT NULL
    );
    CREATE INDEX ON items (shelf);
    CREATE TABLE progress (writer int PRIMARY KEY, commits int NOT NULL);
"""

#: Each takes the parameter `key`. Every row names its writer first, and row order is free.
SQL = {
    "item": "SELECT writer, id, shelf, amount FROM items WHERE id = %(key)s",
    "shelf": "SELECT writer, id, shelf, amount FROM items WHERE shelf = %(key)s",
    "ids": "SELECT writer, id FROM items WHERE shelf = %(key)s",
    "span": "SELECT writer, id, shelf, amount FROM items"
    f" WHERE id >= %(key)s AND id < %(key)s + {SPAN}",
    "totals": "SELECT writer, count(*), sum(amount) FROM items GROUP BY writer",
}


class Item(NamedTuple):
    writer: int
    id: int
    shelf: int
    amount: int


class Read(NamedTuple):
    #: A key of `SQL`, or "nested": the rows of "item" for each id that "ids" gives, in one call.
    kind: str
    key: int
    #: Through a cacheable function, or else as a bare query. "nested" is always cached.
    cached: bool = True


@dataclass(frozen=True)
class Plan:
    """One read-only transaction. `staleness` and `after` go to `read_only` as they are."""

    reads: tuple[Read, ...]
    staleness: float | None = None
    after: str | None = None


def random_reads(random):
    return tuple(_random_read(random) for _ in range(random.randint(1, 6)))


def _random_read(random):
    keys = {
        "item": range(IDS),
        "shelf": range(SHELVES),
        "ids": range(SHELVES),
        "nested": range(SHELVES),
        "span": range(0, IDS, SPAN),
        "totals": [0],
    }
    (kind,) = random.choices(list(keys), weights=(8, 4, 2, 4, 1, 1))
    return Read(kind, random.choice(keys[kind]), cached=kind == "nested" or random.random() > 0.1)


def answer(kind, key, items):
    """The sorted rows that one writer's `items` contribute to a read."""
    match kind:
        case "item":
            return tuple(item for item in items if item.id == key)
        case "shelf" | "nested":
            return tuple(item for item in items if item.shelf == key)
        case "ids":
            return tuple((item.writer, item.id) for item in items if item.shelf == key)
        case "span":
            return tuple(item for item in items if key <= item.id < key + SPAN)
        case "totals" if items:
            return ((items[0].writer, len(items), sum(item.amount for item in items)),)
        case "totals":
            return ()
    raise ValueError(f"No read is called {kind!r}.")
