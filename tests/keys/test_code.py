"""Which edits to a program change a key, and which do not."""

import textwrap

import pytest

from txcache._keys import FunctionKey

# Each program is run with "§" replaced by 1 and by 2.
EDITS = {
    "constant": "def f(x): return x + §",
    "constant type": "def f(x): return x + (1 if § == 1 else 1.0)",
    "constant set": "def f(x): return x in {'a', 'b', §}",
    "default": "def f(x, y=(§,)): return y",
    "helper": "def g(): return §\ndef f(x): return g()",
    "helper default": "def g(y=§): return y\ndef f(x): return g()",
    "helper keyword default": "def g(*, y=§): return y\ndef f(x): return g()",
    "helper parameter": "def g(a§=0, **rest): return rest\ndef f(x): return g(a1=1)",
    "own parameter in recursion": "def f(a§=0, **rest): return rest or f(a1=1)",
    "helper defined later": "def f(x): return g()\ndef g(): return h()\ndef h(): return §",
    "cycle": "def f(x): return g(x)\ndef g(x): return f(x - §) if x else 0",
    "global": "N = §\ndef f(x): return N",
    "global in a comprehension": "N = §\ndef f(x): return [N for _ in range(x)]",
    "global in a nested class": "N = §\ndef f(x):\n class A: n = N\n return A.n",
    "nested data": "D = {'a': [{'b': (§,)}]}\ndef f(x): return D",
    "large data": "D = [*range(5000), §]\ndef f(x): return D[x]",
    "cyclic data": "D = [§]; D.append(D)\ndef f(x): return D",
    "table of functions": "D = {1: lambda: §}\ndef f(x): return D[x]()",
    "closure": "def make(n): return lambda x: n\nf = make(§)",
    "closure order": "def make(a, b): return lambda x: a - b\nf = make(§, 3 - §)",
    "inner function": "def f(x):\n def g(): return §\n return g()",
    "which variable is captured": "def f(x):\n a1, a2 = 1, 2\n g = lambda: a§\n return g, a1, a2",
    "locals()": "def f(x):\n a§ = 1\n return locals()",
    "exception type": "E§ = 0\ndef f(x):\n try: return 1 / x\n except E§: return 0",
    "method": "class A:\n def m(self): return §\ndef f(x): return A().m()",
    "base class": "class B:\n n = §\nclass A(B): pass\ndef f(x): return A().n",
    "metaclass": "class M(type): n = §\nclass A(metaclass=M): pass\ndef f(x): return A.n",
    "class attribute": "class A: n = §\ndef f(x): return A.n",
    "class method": "class A:\n n = §\n @classmethod\n def m(c): return c.n\nf = lambda x: A.m()",
    "property": "class A:\n @property\n def p(self): return §\na = A()\ndef f(x): return a.p",
    "instance": "class A: pass\na = A(); a.n = §\ndef f(x): return a.n",
    "slot": "class A: __slots__ = 'n'\na = A(); a.n = §\ndef f(x): return str(a)",
    "bound method": "class A:\n def m(self, x): return self.n\na = A(); a.n = §\nf = a.m",
    "receiver in a lambda": """
        class A:
            def m(self, x): return (lambda: self.n)()
        a = A(); a.n = §; f = a.m""",
    "super": """
        class B:
            def m(self): return self.n
        class A(B):
            def m(self): return super().m()
        a = A(); a.n = §
        def f(x): return a.m()""",
    "__getattr__": "class A:\n def __getattr__(self, n): return §\na = A()\nf = lambda x: a.n",
    "callable object": "class A:\n def __call__(self, x): return self.n\nf = A(); f.n = §",
    "bound builtin": "get = {1: §}.get\ndef f(x): return get(x)",
    "partial": "import functools\ng = functools.partial(pow, §)\ndef f(x): return g(x)",
    "lru_cache": "import functools\n@functools.cache\ndef g(): return §\ndef f(x): return g()",
    "contextmanager": """
        import contextlib
        @contextlib.contextmanager
        def g(): yield §
        def f(x):
            with g() as n: return n""",
    "singledispatch": """
        import functools
        @functools.singledispatch
        def g(x): return 0
        @g.register(int)
        def _(x): return §
        def f(x): return g(x)""",
    "decorator argument": """
        import functools
        def times(n):
            return lambda g: functools.wraps(g)(lambda *a: n * g(*a))
        @times(§)
        def f(x): return x""",
    "cacheable helper": "@cacheable\ndef g(): return §\ndef f(x): return g()",
    "cacheable version": "@cacheable(version='§')\ndef g(): return 0\ndef f(x): return g()",
    "decorator around a cacheable": """
        import functools
        def outer(g): return functools.wraps(g)(lambda: g() + §)
        @outer
        @cacheable
        def g(): return 0
        def f(x): return g()""",
    "function attribute": "def g(): pass\ng.n = §\ndef f(x): return vars(g)",
    "enum value": "import enum\nclass E(enum.Enum): A = §\ndef f(x): return E.A.value",
    "dataclass default": """
        import dataclasses
        @dataclasses.dataclass
        class A: n: list = dataclasses.field(default_factory=lambda: [§])
        def f(x): return A()""",
    "named tuple": "import collections\nA = collections.namedtuple('A', 'a§')\nf = lambda x: A(x)",
    "pydantic constraint": """
        import pydantic
        class A(pydantic.BaseModel): n: int = pydantic.Field(gt=§)
        def f(x): return A(n=x)""",
    "regex": "import re\nR = re.compile('a' * 300 + '§')\ndef f(x): return R.match(x)",
    "template": "import string\nT = string.Template('§')\ndef f(x): return T.substitute()",
    "struct": "import struct\nS = struct.Struct('§i')\ndef f(x): return S.size",
    "library object": "import json\nE = json.JSONEncoder(indent=§)\ndef f(x): return E.encode(x)",
    "library function": "import math\ng = [math.sin, math.cos][§ - 1]\ndef f(x): return g(x)",
    "sentinel": "A, B = object(), object()\nM = [A, B][§ - 1]\ndef f(x): return A, B, M is A",
    "getattr": "import types\nc = types.SimpleNamespace(n=§)\nf = lambda x: getattr(c, 'n', 0)",
    "computed getattr": "class C: a = 0; ab = §\nf = lambda x: getattr(C, 'a' + x)",
    "hook": """
        class A:
            def __init__(self, n): self.n = lambda: n
            def __txcache_key__(self): return self.n()
        a = A(§)
        def f(x): return a""",
    # These look like counters, but the value is read.
    "counter returned": "n = §\ndef f(x):\n global n\n n += 1\n return n",
    "counter in a walrus": "n = §\ndef f(x):\n global n\n return (n := n + 1)",
    "counter assigned twice": "n = §\ndef f(x):\n global n\n y = n = n + 1\n return y",
    "amount added": "n = 0; N = §\ndef f(x):\n x[0] += N",
    "key added to": "K = §\ndef f(x):\n x[K] += 1",
    "key stored at": "K = §\ndef f(x):\n x[K] = 1",
    "value stored": "V = §\ndef f(x):\n x.a = V",
    "value appended": "V = [§]\ndef f(x):\n x.append(V)",
    "swapped": "class A: n = §\ndef f(x):\n A.n, x = x, A.n\n return x",
    "own append": "class A:\n def append(self, x): return §\na = A()\nf = lambda x: a.append(x)",
    "flag named like a method": "class C: update = §\ndef f(x): return C.update",
    "docstring that is read": "class C: '§'\ndef f(x): return C.__doc__",
    "large namespace": """
        import types
        c = types.SimpleNamespace(**{f"a{n}": § for n in range(600)})
        def f(x): return c""",
    "class counter read elsewhere": """
        class A:
            n = §
            def m(self):
                A.n += 1
                return self.n
        def f(x): return A().m()""",
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_changes_the_key(name, key_of):
    source = textwrap.dedent(EDITS[name])
    old, again, new = (key_of(source.replace("§", n)) for n in "112")
    assert old != new
    if name != "struct":  # Python cannot look inside one, so it is never shared
        assert old == again


SAME = {
    "comments and position": (
        "def f(x): return x + 1",
        "\n\n# Moved.\ndef f(x):\n '''Documented.'''\n\n return (x  # why\n + 1)",
    ),
    "local names": (
        "def f(x):\n a = x; b = 2\n return a - b",
        "def f(y):\n z = y\n a = 2\n return z - a",
    ),
    "captured names": (
        "def f(x):\n a, b = x, 2\n return lambda: a - b",
        "def f(x):\n z, b = x, 2\n return lambda: z - b",
    ),
    "closure names": (
        "def make(a, b): return lambda x: a - b\nf = make(1, 2)",
        "def make(z, b): return lambda x: z - b\nf = make(1, 2)",
    ),
    "line breaks": (
        "def f(x):\n try: y = 1 / x\n except Exception: y = x\n return y, x",
        "def f(x):\n try:\n  y = 1 / x\n except Exception:\n  y = x\n return (y,\n x)",
    ),
    "unused names": ("N = 1\ndef f(x): return x", "N = 2\ndef g(): pass\ndef f(x): return x"),
    "unused members": tuple(f"class C: a = 1; b = {n}\ndef f(x): return C.a" for n in "12"),
    "unused items": tuple(f"C = dict(a=1, b={n})\ndef f(x): return C['a']" for n in "12"),
    "state of a cacheable under a decorator": tuple(
        "import functools\ng = cacheable(lambda: 0)\n"
        f"g.hits = {n}\nh = functools.wraps(g)(lambda: g())\ndef f(x): return h()"
        for n in "12"
    ),
    "position of a class": tuple(
        gap + "class A: pass\ndef f(x):\n class B: pass\n return A(), B" for gap in ("", "\n\n")
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_layout_does_not_change_the_key(name, key_of):
    one, other = SAME[name]
    assert key_of(one) == key_of(other)


def test_the_module_name_matters_only_for_classes(key_of):
    plain = """
        import logging
        log = logging.getLogger(__name__)
        def g(): log.info("called")
        def f(x): return g()
    """
    assert key_of(plain, "shop") == key_of(plain, "reports")
    pickled = "class Row: pass\ndef f(x): return Row()"
    assert key_of(pickled, "shop") != key_of(pickled, "reports")


def test_methods_of_one_name_differ(load):
    app = load("class A:\n def m(self): pass\nclass B:\n def m(self): pass")
    assert FunctionKey(app.A.m).for_call((1,), {}) != FunctionKey(app.B.m).for_call((1,), {})


def test_the_version_is_part_of_the_key(load):
    f = load("def f(): pass").f
    assert len({FunctionKey(f, version=v).for_call((), {}) for v in (None, "", "1", "2")}) == 4
    with pytest.raises(TypeError, match="version must be a string"):
        FunctionKey(f, version=2)


@pytest.mark.parametrize(
    "body",
    [
        "import shop.config; return shop.config.N",
        "import shop.config as c; return c.N",
        "from shop.config import other, N; return N",
        "from shop import config; return (lambda: config.N)()",
        "from .config import N; return N",
        "from . import config; return getattr(config, x)",
    ],
)
def test_imports_inside_a_function(body, load):
    shop, config = load("", "shop"), load("N = 1; other = 0", "shop.config")
    shop.config = config
    key = FunctionKey(load(f"__package__ = 'shop'\ndef f(x): {body}", "shop.views").f)
    before = key.for_call((1,), {})
    config.N = 2
    assert key.for_call((1,), {}) != before


@pytest.mark.parametrize(
    "make",
    ["object()", "Opaque()", "threading.Lock()", "sqlite3.connect(':memory:')", "(n for n in ())"],
)
def test_closures_over_unkeyable_objects_do_not_share(make, load):
    app = load(f"""
        import sqlite3, threading
        class Opaque: pass
        def closure(held): return lambda: held
        one, other = closure({make}), closure({make})
    """)
    keys = [FunctionKey(f).for_call((), {}) for f in (app.one, app.other, app.one)]
    assert keys[0] != keys[1]
    assert keys[0] == keys[2]


def test_long_chains_and_shared_data_stay_cheap(key_of):
    chain = "".join(f"def g{n}(): return g{n + 1}()\n" for n in range(1200))
    data = "D = []\nfor _ in range(40): D = [D, D]\nE = []\nfor _ in range(2000): E = [E]\n"
    source = chain + data + "def f(x): return g0(), D, E\ndef g1200(): return "
    assert key_of(source + "1") != key_of(source + "2")
