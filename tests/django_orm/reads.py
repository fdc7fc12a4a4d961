from txcache.django import cache


def fresh(function, *args):
    with cache.read_only(0):
        return function(*args)


def hit(function, *args):
    """Like `fresh`, and nothing may have missed."""
    before = cache.stats()
    result = fresh(function, *args)
    after = cache.stats()
    assert after.hits > before.hits and after.misses == before.misses, after.functions
    return result


def warmed(function, *args):
    first = fresh(function, *args)
    assert hit(function, *args) == first
    return first
