"""The site's SQL."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

from bench.auction.data import CATEGORIES, CLOCK, REGIONS

_ITEM = (
    "SELECT id, name, initial_price, quantity, bid_count, top_bid, ends, seller FROM {} WHERE id"
)
ITEM = _ITEM.format("items") + " = %s"
OLD_ITEM = _ITEM.format("old_items") + " = %s"
#: For a list, in one query.
ITEMS = " UNION ALL ".join(
    _ITEM.format(table) + " = ANY (%(ids)s)" for table in ("items", "old_items")
)
DESCRIPTION = "SELECT description FROM {} WHERE id = %s"
USER = "SELECT id, nickname, first_name, last_name, email, rating FROM users WHERE id = %s"
LOGIN = "SELECT id FROM users WHERE nickname = %s AND password = %s"
BID_SUMMARY = "SELECT count(*), coalesce(max(bid), 0) FROM bids WHERE item = %s"
BIDS = (
    "SELECT bidder, nickname, bid, date FROM bids JOIN users ON users.id = bidder"
    " WHERE item = %s ORDER BY bid DESC"
)
COMMENTS = (
    "SELECT author, nickname, comments.rating, text FROM comments JOIN users ON users.id = author"
    " WHERE subject = %s ORDER BY comments.id"
)
CATEGORY_ITEMS = (
    "SELECT id FROM items WHERE category = %s AND ends > %s ORDER BY ends, id LIMIT 20 OFFSET %s"
)
REGION_ITEMS = (
    "SELECT item FROM items_by_region WHERE region = %s AND category = %s AND ends > %s"
    " ORDER BY ends, item LIMIT 20 OFFSET %s"
)
ITEMS_BID_ON = "SELECT DISTINCT item FROM bids WHERE bidder = %s ORDER BY item"
ITEMS_BOUGHT = "SELECT item FROM buy_now WHERE buyer = %s ORDER BY id"
ITEMS_SOLD_BY = "SELECT id FROM items WHERE seller = %s ORDER BY id"

#: Percentages of all requests in RUBiS's default transition table.
WRITE_SHARES = {"bid": 6.7, "buy": 2.0, "register": 1.4, "sell": 0.8, "comment": 0.8}


class Written(NamedTuple):
    """What a cache with explicit invalidation needs to know of a write."""

    item: int | None = None
    seller: int | None = None
    category: int | None = None
    region: int | None = None


Execute = Callable[..., Any]
_PLACE = "seller, category, (SELECT region FROM items_by_region WHERE item = items.id)"


def _bid(execute: Execute, user: int, item: int, chance: random.Random) -> Written:
    row = execute(
        "UPDATE items SET bid_count = bid_count + 1, top_bid = greatest(top_bid, 10) + 1"
        f" WHERE id = %s RETURNING top_bid, {_PLACE}",
        (item,),
    ).fetchone()
    execute(
        "INSERT INTO bids (bidder, item, quantity, bid, maximum, date)"
        " VALUES (%s, %s, 1, %s, %s, %s)",
        (user, item, row[0], row[0] + 10, CLOCK),
    )
    return Written(item, *row[1:])


def _buy(execute: Execute, user: int, item: int, chance: random.Random) -> Written:
    row = execute(
        f"UPDATE items SET quantity = quantity - 1 WHERE id = %s RETURNING {_PLACE}", (item,)
    ).fetchone()
    execute(
        "INSERT INTO buy_now (buyer, item, quantity, date) VALUES (%s, %s, 1, %s)",
        (user, item, CLOCK),
    )
    return Written(item, *row)


def _register(execute: Execute, user: int, item: int, chance: random.Random) -> Written:
    name = f"new{chance.getrandbits(60)}"
    execute(
        "INSERT INTO users (first_name, last_name, nickname, password, email, rating, balance,"
        " created, region) VALUES ('First', 'Last', %s, 'secret', %s, 0, 0, %s, %s)",
        (name, f"{name}@example.com", CLOCK, chance.randrange(REGIONS)),
    )
    return Written()


def _sell(execute: Execute, user: int, item: int, chance: random.Random) -> Written:
    category, ends = chance.randrange(CATEGORIES), CLOCK + 10_000
    [(new_item,)] = execute(
        "INSERT INTO items (name, description, initial_price, buy_now_price, quantity, bid_count,"
        " top_bid, starts, ends, seller, category)"
        " VALUES ('New item', %s, 10, 5000, 1000000, 0, 0, %s, %s, %s, %s) RETURNING id",
        ("for sale " * chance.randrange(1, 900), CLOCK, ends, user, category),
    )
    [(region,)] = execute(
        "INSERT INTO items_by_region SELECT %s, region, %s, %s FROM users WHERE id = %s"
        " RETURNING region",
        (new_item, category, ends, user),
    )
    return Written(new_item, user, category, region)


def _comment(execute: Execute, user: int, item: int, chance: random.Random) -> Written:
    rating = chance.randint(-5, 5)
    [(seller,)] = execute(
        "UPDATE users SET rating = rating + %s WHERE id = (SELECT seller FROM items WHERE id = %s)"
        " RETURNING id",
        (rating, item),
    )
    execute(
        "INSERT INTO comments (author, subject, item, rating, date, text)"
        " VALUES (%s, %s, %s, %s, %s, %s)",
        (user, seller, item, rating, CLOCK, "as described " * chance.randrange(1, 150)),
    )
    return Written(seller=seller)


#: Each runs in the caller's transaction, for a user and an open item.
WRITES = {"bid": _bid, "buy": _buy, "register": _register, "sell": _sell, "comment": _comment}
