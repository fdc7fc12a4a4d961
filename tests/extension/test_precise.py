"""Reads that depend on some keys and columns, and survive writes to the others."""

import pytest

from tests.extension.cases import Case, each, has_extension, insert, retitle, table, without

ACCESS_METHODS = {
    "Seq Scan": without("indexscan", "indexonlyscan", "bitmapscan"),
    "Index Scan": without("seqscan", "indexonlyscan", "bitmapscan"),
    "Index Only Scan": without("seqscan", "bitmapscan"),
    "Bitmap Heap Scan": without("seqscan", "indexscan", "indexonlyscan"),
}
CONDITIONS = {
    "a = 1": 1,
    "1 = a": 1,
    "a IN (1, 7)": 7,
    "a = ANY ('{7, NULL}')": 7,
    "a IS NULL": "NULL",
    "a = 7": 7,
}
GENERIC = "SET LOCAL plan_cache_mode = force_generic_plan"


@pytest.mark.parametrize("method", ACCESS_METHODS)
def test_keys_come_from_conditions_not_access_methods(probe, method):
    for n, (condition, match) in enumerate(CONDITIONS.items()):
        Case(
            f"SELECT b FROM items WHERE {condition}",
            hit_by=[insert(10 + n, match, 5)],
            survives=[insert(20 + n, 99, 5)],
            settings=ACCESS_METHODS[method],
            plan=method,
        ).check(probe)


def spelled(type, stored, probe, other, setup="", **options):
    return Case(
        f"SELECT count(*) FROM t WHERE k = {probe}",
        setup=setup + table("t", f"k {type}", f"({other})", index="k"),
        hit_by=[f"INSERT INTO t VALUES ({stored})", f"DELETE FROM t WHERE k = {probe}"],
        survives=[f"INSERT INTO t VALUES ({other})"],
        **options,
    )


def with_parameter(condition, value, **options):
    return Case(
        f"SELECT title FROM items WHERE {condition}",
        params=[value],
        hit_by=[retitle(1)],
        survives=[retitle(3)],
        **options,
    )


KEYS = {
    "parameter": with_parameter("id = %s", 1),
    "generic plan": with_parameter("id = %s", 1, prepare=True, settings=GENERIC),
    "generic array": with_parameter("id = ANY (%s)", [1, 2], prepare=True, settings=GENERIC),
    "generic list": with_parameter("id IN (%s, 2)", 1, prepare=True, settings=GENERIC),
    "generic expression": with_parameter("id = %s - 4", 5, prepare=True, settings=GENERIC),
    "setting": with_parameter(
        "id = current_setting(%s)::int", "app.id", settings="SET LOCAL app.id = 1"
    ),
    "second column of an index": Case(
        "SELECT title FROM items WHERE b = 3", [retitle(2)], [retitle(1)]
    ),
    "citext": spelled(
        "citext", "'ABC'", "'abc'", "'x'", "CREATE EXTENSION citext;", needs=has_extension("citext")
    ),
    "numeric scale": spelled("numeric", "1.00", "1.0", "2"),
    "char padding": spelled("char(5)", "'ab'", "'ab '", "'x'"),
    "negative zero": spelled("float8", "'-0.0'", "0", "1"),
    "real and double": spelled("float4", "1.5", "1.5::float8", "1"),
    "not a number": spelled("float8", "'-NaN'", "'NaN'", "1"),
    "int probe of bigint": spelled("bigint", "-5", "(-5)::int2", "6"),
    "bigint probe of int": spelled("int", "-5", "(-5)::int8", "6"),
    "varchar and text": spelled("varchar(9)", "'ab'", "'ab'::text", "'x'"),
    "varchar list": spelled("varchar(9)", "'ab'", "ANY ('{ab,c}'::varchar[])", "'x'"),
    "name and text": spelled("text", "'ab'", "'ab'::name", "'x'"),
    "interval": spelled("interval", "'24 hours'", "'1 day'", "'1 hour'"),
    "time zones": spelled("timestamptz", "'2020-01-01 1:00+1'", "'2020-01-01 0:00Z'", "'epoch'"),
    "jsonb": spelled("jsonb", "'[1.0]'", "'[1]'", "'[2]'"),
    "array": spelled("numeric[]", "'{1.0}'", "'{1}'", "'{2}'"),
    "boolean": spelled("bool", "false", "false", "true"),
    "domain": spelled("d", "5", "5::d", "6", "CREATE DOMAIN d AS int CHECK (VALUE > 0);"),
    "enum": spelled("e", "'x'", "'x'", "'y'", "CREATE TYPE e AS ENUM ('x', 'y');"),
    "compressed": spelled("text", "repeat('x', 9000)", "repeat('x', 9000)", "'y'"),
    "conjunction": Case(
        "SELECT title FROM items WHERE a = 1 AND b = 2",
        hit_by=[retitle(1), "UPDATE items SET b = 2 WHERE id = 2", insert(12, 1, 2)],
        survives=[retitle(2), retitle(3), insert(10, 1, 3), insert(11, 4, 2)],
    ),
    "disjunction": Case(
        "SELECT title FROM items WHERE id = 4 OR a = 4 OR (a = 1 AND b = 2)",
        hit_by=[retitle(1), retitle(3), retitle(4)],
        survives=[retitle(2), insert(10, 5, 2)],
    ),
    "column opted in by an empty index": Case(
        "SELECT id FROM items WHERE title = 'new'",
        setup="CREATE INDEX ON items (title) WHERE false",
        hit_by=[insert(10)],
        survives=[retitle(1)],
    ),
    "primary key with the default identity": Case(
        "SELECT title FROM items WHERE a = 1 AND id = 1",
        setup="ALTER TABLE items REPLICA IDENTITY DEFAULT",
        hit_by=[retitle(1), "UPDATE items SET a = 5 WHERE id = 1"],
        survives=[retitle(2), "DELETE FROM items WHERE id = 2"],
    ),
}


@each(KEYS)
def test_keys(probe, case):
    case.check(probe)


ORDERS = table("orders", "id int PRIMARY KEY, item bigint", "(1, 1), (2, 50), (3, 3), (4, 1)")
JOIN = "SELECT title FROM orders JOIN items ON items.id = item WHERE orders.id IN (1, 2, 4)"


def probing(query=JOIN, **options):
    """Reads items 1 and 50, of which only the first exists."""
    return Case(
        query,
        setup=ORDERS + "INSERT INTO items SELECT generate_series(100, 2000); ANALYZE orders, items",
        hit_by=[retitle(1), insert(50), "UPDATE orders SET item = 2 WHERE id = 1"],
        survives=[retitle(3), insert(51), "DELETE FROM orders WHERE id = 3"],
        **options,
    )


LOOPS = without("hashjoin", "mergejoin")
PROBES = {
    "index": probing(settings=LOOPS, plan="Index Cond: (id = orders.item)"),
    "bitmap": probing(settings=f"{LOOPS};{without('indexscan')}", plan="Recheck Cond: (id = o"),
    "join filter": probing(
        JOIN.replace("JOIN", "LEFT JOIN"),
        settings=without("hashjoin", "mergejoin", "indexscan", "bitmapscan"),
        plan="Join Filter",
    ),
    "expression": probing(JOIN.replace("= item", "= item + 0"), settings=LOOPS, plan="Nested"),
    "subplan": probing(
        "SELECT (SELECT title FROM items WHERE id = item) FROM orders WHERE id IN (1, 2)",
        plan="SubPlan",
    ),
    "initplan": probing(
        "SELECT title FROM items WHERE id = ANY (ARRAY(SELECT item FROM orders WHERE id = 1 "
        "OR id = 2))",
        plan="InitPlan",
    ),
    "memoize": Case(
        "SELECT title FROM orders JOIN items ON items.id = item",
        setup="""
            CREATE TABLE orders AS SELECT 1 + n % 2 * 49 AS item FROM generate_series(1, 500) n;
            INSERT INTO items SELECT generate_series(100, 2000); ANALYZE orders, items
        """,
        hit_by=[retitle(1), insert(50)],
        survives=[retitle(3)],
        settings=LOOPS,
        plan="Memoize",
    ),
    "recursion": Case(
        """WITH RECURSIVE chain(id) AS (
               VALUES (3) UNION SELECT (SELECT a FROM items WHERE id = chain.id) FROM chain)
           SELECT * FROM chain""",
        hit_by=["UPDATE items SET a = 1 WHERE id = 4"],
        survives=["UPDATE items SET a = 8 WHERE id = 2"],
    ),
    "correlated initplan on the inner side": Case(
        """SELECT (SELECT count(inner_side.id) FROM (VALUES (1), (1)) v(b) LEFT JOIN (
                       SELECT id, b FROM items WHERE a = (SELECT n + 0) OFFSET 0) inner_side
                   USING (b))
           FROM (VALUES (5), (6)) numbers(n)""",
        hit_by=[insert(10, 5, 1), insert(11, 6, 1)],
        survives=[insert(12, 7, 1)],
        settings=LOOPS,
    ),
}


@each(PROBES)
def test_keys_known_only_at_run_time(probe, case):
    case.check(probe)


VIEWED = "UPDATE items SET views = views + 1"
BIG = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 500) n)"
COLUMNS = {
    "by key": Case("SELECT title FROM items WHERE id = 1", [retitle(1)], [VIEWED]),
    "whole table": Case("SELECT title FROM items", [retitle(1)], [VIEWED]),
    "count": Case("SELECT count(*) FROM items", [insert(10)], [VIEWED, retitle(1)]),
    "filter": Case("SELECT id FROM items WHERE views = 0", [VIEWED], [retitle(1)]),
    "sort": Case(
        "SELECT id FROM items ORDER BY views, id LIMIT 1", [f"{VIEWED} WHERE id = 1"], [retitle(1)]
    ),
    "whole row": Case("SELECT items FROM items", [VIEWED], ["UPDATE items SET views = views"]),
    "whole row of a subquery": Case(
        "SELECT s FROM (SELECT id, title FROM items) s", [retitle(1)], [VIEWED]
    ),
    "of a child by key, and others through its parent": Case(
        "SELECT k FROM child WHERE id = 1 UNION ALL SELECT id FROM parent",
        ["UPDATE child SET k = 2"],
        setup=table("child", "id int, k int", "(1, 1)", "id")
        + "CREATE TABLE parent (id int); ALTER TABLE child INHERIT parent",
    ),
    "join alias": Case(
        "SELECT j.title FROM (items FULL JOIN (VALUES (1)) v(id) USING (id)) j",
        [retitle(1)],
        [VIEWED],
    ),
    "union": Case(
        "SELECT 'x' UNION SELECT title FROM (SELECT * FROM items) s", [retitle(1)], [VIEWED]
    ),
    "distinct": Case(
        "SELECT count(*) FROM (SELECT DISTINCT views FROM items) s", [f"{VIEWED} WHERE id = 1"]
    ),
    "exists": Case("SELECT EXISTS (SELECT * FROM items WHERE a = 7)", [insert(10, 7)], [VIEWED]),
    "lateral": Case(
        "SELECT t FROM items, LATERAL (SELECT title AS t, views) s", [retitle(1)], [VIEWED]
    ),
    "view": Case(
        "SELECT title FROM v", [retitle(1)], [VIEWED], setup="CREATE VIEW v AS SELECT * FROM items"
    ),
    "beside an unchanged TOAST value": Case(
        "SELECT title FROM items",
        [retitle(1)],
        [VIEWED],
        setup=f"UPDATE items SET title = {BIG} WHERE id = 1",
    ),
    "with a default from before the row": Case(
        "SELECT extra FROM items",
        ["UPDATE items SET extra = NULL WHERE id = 1"],
        [VIEWED],
        setup="ALTER TABLE items ADD extra int DEFAULT 7",
    ),
    "past the 63rd": Case(
        "SELECT c70 FROM t",
        ["UPDATE t SET c70 = 1"],
        ["UPDATE t SET c69 = 1"],
        setup=table("t", ", ".join(f"c{n} int" for n in range(1, 72)), "(0)"),
    ),
}


@each(COLUMNS)
def test_columns(probe, case):
    case.check(probe)


def between(type, low, high, inside, outside):
    return Case(
        f"SELECT count(*) FROM t WHERE k BETWEEN {low} AND {high}",
        setup=table("t", f"k {type}", "(NULL)", index="k"),
        hit_by=[f"INSERT INTO t VALUES ({value})" for value in (low, inside, high)],
        survives=[f"INSERT INTO t VALUES ({value})" for value in (*outside, "NULL")],
    )


RANGES = {
    "narrow": between("int", 100, 110, 105, [0, 200]),
    "across zero": between("smallint", -40, 40, 0, [-200, 200]),
    "wide": between("bigint", 1_000_000, 1_500_000, 1_234_567, [5, 3_000_000]),
    "at the limit": between("bigint", 2**63 - 9, 2**63 - 1, 2**63 - 2, [-(2**63)]),
    "date": between("date", "'2020-01-01'", "'2020-01-31'", "'2020-01-15'", ["'2020-06-01'"]),
    "hour": between(
        "timestamptz", "'2020-1-1 10:00Z'", "'2020-1-1 11:00Z'", "'2020-1-1 10:30Z'", ["'2020-1-1'"]
    ),
    "year": between("timestamp", "'1990-1-1'", "'1991-1-1'", "'1990-6-1'", ["'infinity'"]),
    "too wide for buckets": Case(
        f"SELECT id FROM items WHERE id > {-(2**63) + 1} AND id < {2**63 - 1}", [insert(-7)]
    ),
    "exclusive": Case(
        "SELECT id FROM items WHERE 31 < id AND id < 64",
        [insert(32), insert(63)],
        [insert(31), insert(64)],
    ),
    "with an equality": Case(
        "SELECT id FROM items WHERE a = 1 AND id BETWEEN 1 AND 20",
        [insert(12, 1), "UPDATE items SET id = 900 WHERE id = 1"],
        [insert(10, 2), insert(500, 1)],
    ),
    "default identity": Case(
        "SELECT id FROM items WHERE id BETWEEN 1 AND 20",
        [insert(12)],
        setup="ALTER TABLE items REPLICA IDENTITY DEFAULT",
    ),
}


@each(RANGES)
def test_ranges(probe, case):
    case.check(probe)


def test_a_parameter_in_a_join_filter_is_followed_over_a_materialized_scan(probe):
    """The scan runs once, and so never meets the parameter's later values."""
    Case(
        """
        SELECT (SELECT count(t.k) FROM items x LEFT JOIN t
                ON (t.k = wanted AND x.b > t.n) OR (t.k = 0 AND x.a < t.n))
        FROM unnest(ARRAY[1, 2]) wanted
        """,
        ["INSERT INTO t VALUES (2, 0)"],
        setup=table("t", "k int, n int", "(1, 0)", "k")
        + "INSERT INTO t SELECT 0, 0 FROM generate_series(1, 50); ANALYZE t, items",
        settings=without("indexscan", "bitmapscan"),
        plan="Materialize",
    ).check(probe)
