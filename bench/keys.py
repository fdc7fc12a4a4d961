"""What a cache key costs: on every call, and when a function is first hashed."""

import functools
import pickle
import statistics
import time
import timeit
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any

from bench.report import Run, Table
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


def load(copy: int = 0) -> dict[str, Any]:
    """Compile the program at a new position, so that no analysis of it is remembered."""
    namespace: dict[str, Any] = {"__name__": "shop"}
    exec("\n" * copy + PROGRAM.format(page=20), namespace)
    return namespace


def microseconds(statement: str, **names: Any) -> float:
    timer = timeit.Timer(statement, globals=names)
    rounds = max(10, int(0.001 / (timer.timeit(100) / 100)))
    return min(timer.repeat(150, rounds)) / rounds * 1e6


def per_call(function: Any, *args: Any, **kwargs: Any) -> float:
    key = FunctionKey(function)
    return microseconds("key.for_call(args, kwargs)", key=key, args=args, kwargs=kwargs)


def first_call(copy: int) -> float:
    key = FunctionKey(load(copy)["listing"])
    started = time.perf_counter()
    key.for_call(("books", 1), {})
    return (time.perf_counter() - started) * 1e6


def measure(run: Run) -> list[Table]:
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
    table = Table(["Key", "µs", "Against pickle.dumps"])
    for name, cost in results.items():
        table.add(name, f"{cost:,.2f}", f"{cost / baseline:,.1f}x")
    return [table]
