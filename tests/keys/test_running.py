"""Changes that happen after a function was hashed."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from txcache._keys import FunctionKey, register_key

PROGRAM = """
    import collections, contextvars, json, sqlite3, threading, types
    N = 1
    config = types.ModuleType("config"); config.LIMIT = 1
    class Base:
        rate = 1
        def price(self): return self.rate
    class Shop(Base): pass
    class Slotted: __slots__ = ("n",)
    shop, slotted = Shop(), Slotted()
    slotted.n = 1
    def helper(n=1): return n
    def make():
        n = 1
        def set_n(value):
            nonlocal n
            n = value
        return (lambda: n), set_n
    get_n, set_n = make()
    small, rows, members = {"a": 1, "b": [1]}, [1, 2], {1}
    medium, large = dict.fromkeys(range(200), 1), list(range(5000))
    ordered, options = collections.OrderedDict(a=1), types.SimpleNamespace(n=1)
    tenant, local = contextvars.ContextVar("tenant"), threading.local()
    connection = sqlite3.connect(":memory:")
    class Hooked:
        def __txcache_key__(self): return self.n
    hooked = Hooked(); hooked.n = 1
"""


@pytest.mark.parametrize(
    ("reads", "change"),
    [
        ("N", "N = 2"),
        ("N", "N = 1.0"),
        ("N", "del N"),
        ("later", "later = 1"),
        ("len", "len = max"),
        ("config.LIMIT", "config.LIMIT = 2"),
        ("config", "config.NEW = 2"),
        ("getattr(config, 'NEW', 0)", "config.NEW = 2"),
        ("json.loads", "json = types.SimpleNamespace(loads=len)"),
        ("helper()", "helper = lambda: 2"),
        ("helper()", "helper.__code__ = (lambda n: 2).__code__"),
        ("helper()", "helper.__defaults__ = (2,)"),
        ("getattr(helper, 'n', 0)", "helper.n = 2"),
        ("get_n()", "set_n(2)"),
        ("Shop.rate", "Base.rate = 2"),
        ("Shop.rate", "Shop.rate = 2"),
        ("Shop()", "Base.rate = 2"),
        ("Shop()", "Shop.price = lambda self: 2"),
        ("shop.price()", "shop.rate = 2"),
        ("shop.price()", "Base.price = lambda self: 2"),
        ("shop", "shop.rate = 2"),
        ("slotted.n", "slotted.n = 2"),
        ("slotted", "slotted.n = 2"),
        ("small['a']", "small['a'] = 2"),
        ("small", "small['a'] = True"),
        ("small", "small['a'] = small.pop('a')"),
        ("small.get('b')", "small['b'].append(2)"),
        ("rows", "rows.reverse()"),
        ("members", "members.clear(); members.add(2)"),
        ("medium", "medium[7] = 2"),
        ("large", "large.append(1)"),
        ("ordered", "ordered['a'] = 2"),
        ("options", "options.n = 2"),
        ("tenant.get()", "tenant.set('acme')"),
        ("local.user", "local.user = 7"),
        ("connection", "connection = sqlite3.connect(':memory:')"),
        ("hooked", "hooked.n = 2"),
    ],
)
def test_a_change_is_noticed(reads, change, load):
    app = load(f"{PROGRAM}\n    def f(): return {reads}")
    key = FunctionKey(app.f)
    before = key.for_call((), {})
    assert key.for_call((), {}) == before
    exec(change, vars(app))
    assert key.for_call((), {}) != before


def test_undoing_a_patch_restores_the_key(load):
    key = FunctionKey(load("import time\ndef f(): return time.monotonic()").f)
    before = key.for_call((), {})
    with mock.patch("time.monotonic", return_value=5):
        assert key.for_call((), {}) != before
    assert key.for_call((), {}) == before


def test_registering_a_key_later_is_noticed(load):
    app = load("import io\nclass Feed(io.StringIO): pass\nfeed = Feed('a')\ndef f(): return feed")
    key = FunctionKey(app.f)
    before = key.for_call((), {})
    register_key(app.Feed, app.Feed.getvalue)
    assert key.for_call((), {}) != before


@pytest.mark.parametrize(
    ("setup", "statement", "count"),
    [
        ("n = 0", "global n; n += 1", "n"),
        ("n = 0", "global n; n = n + (1 if x else 2)", "n"),
        ("calls = []", "calls.append(x)", "len(calls)"),
        ("calls = []", "global calls; calls += [x]", "len(calls)"),
        ("calls = [0]", "calls[0] += 1", "calls[0]"),
        ("calls = {'f': 0, 'rate': 2}", "calls['f'] += 1; calls['rate']", "calls['f']"),
        ("calls = {'f': 0}", "calls['f'] = calls['f'] + 1", "calls['f']"),
        ("calls = {}", "calls[x] = calls.get(x, 0) + 1", "calls[1]"),
        ("calls = collections.Counter()", "calls[x] += 1", "calls[1]"),
        ("calls = collections.defaultdict(list)", "calls['f'].append(x)", "len(calls['f'])"),
        ("calls = collections.defaultdict(int)", "calls['f'] += 1", "calls['f']"),
        ("calls = itertools.count()", "next(calls)", "next(calls)"),
        ("s = types.SimpleNamespace(n=0)", "s.n += 1", "s.n"),
        ("s = types.SimpleNamespace(n=0)", "s.n = s.n + 1; s.last = x", "s.n"),
        ("class S: n = 0", "S.n += 1; S()", "S.n"),
        ("class S:\n n = 0\n def bump(self): self.n += 1\ns = S()", "s.bump()", "s.n"),
        ("n = 0\ndef bump():\n global n\n n += 1", "bump()", "n"),
        ("def g(): pass\ng.n = 0", "g.n += 1; g()", "g.n"),
        ("n = [0]; lock = threading.Lock()", "with lock: n[0] += 1", "n[0]"),
        (
            "def make():\n n = 0\n def bump():\n  nonlocal n\n  n += 1\n return bump, lambda: n\n"
            "bump, read = make()",
            "bump()",
            "read()",
        ),
    ],
)
def test_a_function_that_counts_its_executions_gets_hits(setup, statement, count, load):
    source = f"import collections, itertools, threading, types\n{setup}\n"
    source += f"@cacheable\ndef f(x):\n {statement}\n return x"
    app = load(source)
    assert [app.f(1), app.f(1), app.f(1)] == [1, 1, 1]
    assert eval(count, vars(app)) == 1
    used, fresh = (program.f.__txcache_function__ for program in (app, load(source)))
    assert FunctionKey(used.function).for_call((1,), {}) == fresh.for_call((1,), {})


def test_a_lazily_filled_global_settles(load):
    app = load("""
        table, runs = None, []
        @cacheable
        def f(x):
            global table
            runs.append(x)
            table = table or {1: "one"}
            return table[x]
    """)
    assert [app.f(1) for _ in range(5)] == ["one"] * 5
    assert len(app.runs) == 2


def test_hashing_never_wakes_a_lazy_object(load):
    app = load("""
        woken = []
        class Lazy:
            def __getattribute__(self, name): wake(name)
            def __eq__(self, other): wake("==")
            def __iter__(self): wake("iter")
            def __bool__(self): wake("bool")
            def __reduce__(self): wake("reduce")
            __class__ = __dict__ = property(lambda self: wake("property"))
        wake = lambda name: woken.append(name)
        lazy = Lazy(); nested = [lazy, {"a": lazy}]
        class Holder: member = lazy
        def f(): return lazy.name, lazy["a"], nested, Holder(), Holder.member
    """)
    key = FunctionKey(app.f)
    assert key.for_call((), {}) == key.for_call((), {})
    assert app.woken == []


def test_each_thread_gets_the_key_of_its_own_context(load):
    app = load("import contextvars\ntenant = contextvars.ContextVar('t')\nf = lambda: tenant.get()")
    key, together = FunctionKey(app.f), threading.Barrier(4)

    def keys_of(tenant):
        app.tenant.set(tenant)
        together.wait()
        return frozenset(key.for_call((), {}) for _ in range(2000))

    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(keys_of, range(4)))
    assert [len(keys) for keys in seen] == [1] * 4
    assert len(set(seen)) == 4


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_keeps_keys_but_not_new_identities(load):
    app = load("def closure(held): return lambda: held\nf = closure(object())")
    inherited = FunctionKey(app.f)
    inherited.for_call((), {})

    def keys():
        return inherited.for_call((), {}), FunctionKey(app.closure(object())).for_call((), {})

    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.write(writer, b"".join(keys()))
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        theirs = pipe.read()
    os.waitpid(child, 0)
    old, new = keys()
    assert len(theirs) == len(old + new)
    assert theirs.startswith(old)
    assert not theirs.endswith(new)
