import array
import copy
import enum
import io
import random
import re
import threading
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from functools import partial, wraps
from http import HTTPStatus
from ipaddress import ip_address, ip_interface, ip_network
from operator import itemgetter
from pathlib import Path, PurePosixPath
from types import MappingProxyType, SimpleNamespace
from uuid import UUID
from zoneinfo import ZoneInfo

import pydantic
import pytest

from txcache._keys import FunctionKey, KeyTrace, UnkeyableArgument, encode_value, register_key
from txcache_core.errors import Error

Point = namedtuple("Point", "x y")
Size = namedtuple("Size", "x y")


class Text(str):
    pass


class Level(enum.IntFlag):
    LOW = 1
    HIGH = 2


@dataclass(frozen=True, slots=True)
class Page:
    number: object


class User(pydantic.BaseModel, extra="allow"):
    age: int = 1
    site: pydantic.HttpUrl | None = None
    seen: datetime | None = None
    password: pydantic.SecretStr | None = None


class Account:
    def __init__(self, number):
        self.number = number

    def balance(self):
        return self.number


def adder(n):
    return lambda x: x + n


def labelled(value, label):
    value.label = label
    return value


def distinct_values():
    noon = datetime(2024, 10, 27, 12)
    # fmt: off
    return [
        None, ..., 1, 1.0, True, "1", b"1", 1 + 0j, 0.0, -0.0, float("nan"), 2**64, 10**5000,
        "\ud800", bytearray(b"1"), memoryview(b"1"), array.array("b", b"1"), array.array("B", b"1"),
        Text("1"), labelled(Text("1"), "a"), Decimal(1), Decimal("1.0"), Decimal("1.00"),
        Decimal("-0"), Decimal(0), Fraction(1), (), [], {}, set(), frozenset(), (1,), [1], {1},
        {True}, frozenset({1}), deque([1]), deque([1], 5), ("list", [1]), ((1,), 2), (1, (2,)),
        ("a", "bc"), ("ab", "c"), range(0), range(1, 1), slice(1), {"a": 1, "b": 2},
        {"b": 2, "a": 1}, OrderedDict(a=1, b=2), Counter(a=1, b=2), defaultdict(int),
        defaultdict(list), MappingProxyType({}), SimpleNamespace(a=1), SimpleNamespace(a=2),
        noon, noon.date(), noon.time(), time(12, fold=1), noon.replace(fold=1), date(2024, 1, 1),
        noon.replace(tzinfo=UTC), noon.replace(tzinfo=ZoneInfo("UTC")),
        noon.replace(tzinfo=ZoneInfo("Europe/London")),
        noon.replace(hour=13, tzinfo=timezone(timedelta(hours=1))),
        noon.replace(tzinfo=timezone(timedelta(0), "Z")), timedelta(1), UUID(int=1), Path("a"),
        PurePosixPath("a"), ip_address("10.0.0.1"), ip_interface("10.0.0.1"),
        ip_network("10.0.0.1"), re.compile("a"), re.compile("a", re.I), (1, 2), Point(1, 2),
        Size(1, 2), Level.LOW, Level.LOW | Level.HIGH, HTTPStatus.OK, 200, Page(1), Page(1.0),
        User(), User(age=1), User(other=1), User(site="http://a.example"),
        User(site="http://b.example"), User(seen="2024-01-01T00:00+01:00"), User(password="a"),
        User(password="b"), Account(1), Account(2), Account(1).balance, Account(2).balance,
        Account.balance, Account, int, list[int], list[str], int | None, len, max, "a".upper,
        "b".upper, str.upper, re, adder(1), adder(2), lambda x: x, lambda x: -x, partial(max, 1),
        partial(max, 2), itemgetter(0), itemgetter(1),
    ]
    # fmt: on


def test_values_that_behave_differently_never_share_a_key():
    seen = {}
    for position, value in enumerate(distinct_values()):
        assert seen.setdefault(encode_value(value, "value"), position) == position, value


def test_equal_values_built_twice_share_a_key():
    for one, other in zip(distinct_values(), distinct_values(), strict=True):
        assert encode_value(one, "value") == encode_value(other, "value"), one


def test_random_structures_share_a_key_exactly_when_they_print_alike():
    rng = random.Random(1)

    def build(depth):
        if not depth or rng.random() < 0.3:
            return rng.choice([0, False, 0.0, "", "list", "tuple", b"", None])
        items = [build(depth - 1) for _ in range(rng.randrange(3))]
        return rng.choice([list, tuple, deque, lambda v: dict(enumerate(v))])(items)

    key = FunctionKey(lambda a, b: None)
    calls = [(build(3), build(2)) for _ in range(5000)]
    pairs = {(repr(call), key.for_call(copy.deepcopy(call), {})) for call in calls}
    assert len(pairs) == len({text for text, _ in pairs}) == len({key for _, key in pairs})


def test_sharing_and_interning_do_not_matter():
    key, word = FunctionKey(lambda a, b: None), "".join(["wo", "rd"])
    assert key.for_call((word, word), {}) == key.for_call(("word", "word"[:3] + word[3]), {})


def test_spellings_of_one_call_share_a_key():
    key = FunctionKey(lambda a, /, b, c=(3,), *, d=4: None)
    spellings = [((1, 2), {}), ((1,), {"b": 2}), ((1, 2, (3,)), {}), ((1,), {"d": 4, "b": 2})]
    assert len({key.for_call(*spelling) for spelling in spellings}) == 1
    assert key.for_call((1, 2), {"d": 5}) != key.for_call((1, 2), {})


def test_variadic_calls_stay_apart():
    key = FunctionKey(lambda *args, **kwargs: None)
    calls = [((1, 2), {}), (((1, 2),), {}), ((), {"a": 1}), (({"a": 1},), {}), (((), {}), {})]
    assert len({key.for_call(*call) for call in calls}) == len(calls)


def test_a_decorator_may_tell_spellings_apart():
    @wraps(lambda a: None)
    def wrapper(*args, **kwargs):
        return len(args)

    key = FunctionKey(wrapper)
    assert key.for_call((1,), {}) != key.for_call((), {"a": 1})


def test_a_sentinel_default_is_keyable(load):
    app = load("UNSET = object()\ndef f(a=UNSET): return a is UNSET")
    key = FunctionKey(app.f)
    assert key.for_call((), {}) == key.for_call((app.UNSET,), {}) != key.for_call((None,), {})


def test_a_bad_call_fails_as_it_would_uncached():
    with pytest.raises(TypeError, match=r"adder\(\) missing 1 required positional argument: 'n'"):
        FunctionKey(adder).for_call((), {})


class Opaque:
    pass


@pytest.mark.parametrize(
    "value",
    [
        object(),
        Opaque(),
        [{"a": object()}],
        threading.Lock(),
        iter([1]),
        io.StringIO(),
        adder(object()),
    ],
)
def test_an_argument_without_a_stable_value_is_refused(value):
    with pytest.raises(UnkeyableArgument, match=r"'n' of adder\(\).*__txcache_key__") as caught:
        FunctionKey(adder).for_call((value,), {})
    assert isinstance(caught.value, Error)
    assert isinstance(caught.value, TypeError)


def test_the_error_leads_to_the_attribute_at_fault():
    with pytest.raises(UnkeyableArgument, match=r"^parameter 2 .*lock.*\(at \.number\.number\)"):
        encode_value(Account(Page(threading.Lock())), "parameter 2")


def test_cyclic_and_deep_arguments_are_refused():
    cyclic, deep = Account(None), []
    cyclic.number = [cyclic, cyclic]
    for _ in range(5000):
        deep = [deep]
    for value in (cyclic, deep):
        with pytest.raises(UnkeyableArgument, match="contains itself, or is nested"):
            encode_value(value, "value")


def test_hooks():
    class Session(Account):
        def __txcache_key__(self):
            return self.number[0]

    class Buffer(io.StringIO):
        pass

    class Page(Buffer):
        pass

    register_key(Buffer, Buffer.getvalue)
    values = [Session(("a", object())), Session(("b", object())), Buffer("a"), Page("a"), "a"]
    assert len({encode_value(value, "value") for value in values}) == len(values)
    assert encode_value(Session(("a", object())), "value") == encode_value(values[0], "value")
    with pytest.raises(ValueError, match="key of int is fixed"):
        register_key(int, str)
    with pytest.raises(TypeError, match="takes a class and a function"):
        register_key(Buffer(), str)


def test_the_code_of_an_arguments_class_counts(load):
    app = load("RATE = 1\nclass Item:\n def price(self): return RATE")
    before = encode_value(app.Item(), "item")
    app.RATE = 2
    assert encode_value(app.Item(), "item") != before


def test_psycopg_parameters():
    pytest.importorskip("psycopg")
    from psycopg import sql
    from psycopg.types.json import Json, Jsonb
    from psycopg.types.multirange import Multirange
    from psycopg.types.numeric import Int2
    from psycopg.types.range import Range

    values = [Json([1]), Jsonb([1]), Jsonb([2]), Range(1, 2), Range(1, 2, "[]"), Int2(1), 1]
    values += [Multirange([Range(1, 2)]), sql.SQL("a"), sql.SQL("{}").format(sql.Identifier("a"))]
    assert len({encode_value(value, "value") for value in values}) == len(values)


def test_traces_name_what_differs_and_hide_strings(load):
    source = "LIMIT = {}\nTOKEN = 'hunter2'\ndef page(): return LIMIT, TOKEN\nf = lambda n: page()"
    old, new = (FunctionKey(load(source.format(n)).f) for n in (10, 20))
    saved = KeyTrace.from_json(old.trace(1).to_json())
    assert saved.diff(old.trace(n=1)) == ""
    assert saved.diff(new.trace(2)) == "page: LIMIT: 10 -> 20\nargument n: 1 -> 2"
    assert "page: TOKEN = #" in str(saved)
    assert "hunter2" not in str(saved)
    with pytest.raises(ValueError, match="not a key trace"):
        KeyTrace.from_json("[]")
