"""A small application. Run with a count, it looks up so many prices and prints what happened."""

import json
import sys

import txcache


def look_up(count):
    with txcache.Cache(policy="always") as cache:

        @cache.cacheable
        def price(item):
            return cache.execute("SELECT price FROM prices WHERE id = %s", (item,)).fetchone()[0]

        with cache.read_only(staleness=0):
            prices = price.map(range(count))
        stats = cache.stats()
    return {"prices": prices, "node_hits": stats.hits_by_tier["node"], "misses": stats.misses}


if __name__ == "__main__":
    print(json.dumps(look_up(int(sys.argv[1]))))
