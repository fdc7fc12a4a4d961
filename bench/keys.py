"""What a cache key costs: on every call, and when a function is first hashed.

Run with `python bench/keys.py`. Each time is also given as a multiple of `pickle.dumps` of one
small argument tuple, measured in the same run.
"""

import functools
import pickle
import statistics
import time
import timeit
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from txcache._keys import FunctionKey

# A typical function: two helpers, constants, a class attribute and a library call.
PROGRAM = """
import json, logging

log = logging.getLogger("shop")
PAGE = {page}

class Config:
    TAX = 20

def rows(category, offset):
    return execute("SELECT id, price FROM items WHERE category = %s OFFSET %s", (category, offset))

def with_tax(price):
    return round(price * (100 + Config.TAX) / 100, 2)

def listing(category, page=0):
    log.debug("listing %s", category)
    found = rows(category, page * PAGE)[:PAGE]
    return json.dumps([{{"id": id, "price": with_tax(price)}} for id, price in found])

def execute(sql, params):
    return []

def bare(account):
    return execute("SELECT balance FROM accounts WHERE id = %s", (account,))

RATES = dict.fromkeys(range(200), 1)

def with_table(currency):
    return RATES[currency]
"""


@dataclass(frozen=True)
class Filter:
    category: str
    page: int


def load(copy=0):
    """Compile the program at a new position, so that no analysis of it is remembered."""
    namespace = {"__name__": "shop"}
    exec("\n" * copy + PROGRAM.format(page=20), namespace)
    return namespace


def microseconds(statement, **names):
    timer = timeit.Timer(statement, globals=names)
    rounds = max(10, int(0.001 / (timer.timeit(100) / 100)))
    return min(timer.repeat(150, rounds)) / rounds * 1e6


def per_call(function, *args, **kwargs):
    key = FunctionKey(function)
    return microseconds("key.for_call(args, kwargs)", key=key, args=args, kwargs=kwargs)


def first_call(copy):
    key = FunctionKey(load(copy)["listing"])
    started = time.perf_counter()
    key.for_call(("books", 1), {})
    return (time.perf_counter() - started) * 1e6


def main():
    cold = first_call(1)
    shop = load()
    listing = functools.partial(per_call, shop["listing"])
    baseline = microseconds("dumps(args)", dumps=pickle.dumps, args=("books", 1))
    results = {
        "pickle.dumps of the arguments": baseline,
        "one helper, one int": per_call(shop["bare"], 7),
        "typical function, str and int": listing("books", 1),
        "  with a keyword argument": listing("books", page=1),
        "  with a list of 10 ints": listing(list(range(10)), 1),
        "  with a date and a Decimal": listing(date(2024, 1, 1), Decimal("1.5")),
        "  with a dataclass": listing(Filter("books", 1), 1),
        "  with a lambda": listing(lambda item: item.price, 1),
        "reading a 200-entry dictionary": per_call(shop["with_table"], 7),
        "hashing the typical function": statistics.median(map(first_call, range(2, 52))),
        "  as the first in its process": cold,
    }
    for name, cost in results.items():
        print(f"{name:34}{cost:10.2f} µs{cost / baseline:10.1f}x")


if __name__ == "__main__":
    main()
