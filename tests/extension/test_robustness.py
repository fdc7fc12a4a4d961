"""The extension lives in other people's servers: it must not crash, leak or alter anything."""

import psycopg
import pytest

from tests.extension.cases import has_extension, insert, retitle, without
from tests.extension.conftest import SCHEMA
from tests.extension.probe import ROWS, WIDE, Probe
from txcache_cli.embedded.postgres import Postgres

ONE = "SELECT title FROM items WHERE id = 1"
LOOPS = without("hashjoin", "mergejoin")


def probes(count, select="title"):
    return f"SELECT (SELECT {select} FROM items WHERE id = n) FROM generate_series(1, {count}) n"


@pytest.mark.parametrize(
    ("query", "error"),
    [
        (probes(9, "1 / (id - 3)"), psycopg.errors.DivisionByZero),
        ("SELECT 1 / 0", psycopg.errors.DivisionByZero),
        ("DO $$ BEGIN PERFORM 1 / (id - 3) FROM items; END $$", psycopg.errors.DivisionByZero),
        (
            "SELECT count((SELECT a FROM items WHERE id = n % 2)) "
            "FROM (SELECT generate_series(1, 2e9::int)) numbers(n)",
            psycopg.errors.QueryCanceled,
        ),
    ],
    ids=["running", "planning", "nested", "cancelled"],
)
def test_a_failed_statement_reports_nothing_and_tracking_goes_on(probe, query, error):
    expected = probe.read(ONE).records
    timeout = "SET LOCAL statement_timeout = 300" if error is psycopg.errors.QueryCanceled else ""
    with probe.reader.tracking(settings=timeout):
        probe.reader.run("SAVEPOINT s")
        with pytest.raises(error):
            probe.reader.run(query)
        assert probe.reader.reports == []
        probe.reader.run("ROLLBACK TO s")
        assert probe.reader.run(ONE).records == expected


def test_a_key_that_the_query_never_computes_cannot_fail_it(probe):
    probe.db.execute("""
        SET check_function_bodies = off;
        CREATE FUNCTION broken(int) RETURNS int LANGUAGE sql STRICT AS 'TABLE gone'
    """)
    scan = without("indexscan", "bitmapscan")
    for value in ["1 / (n - 1)", "(SELECT 1 / (n - 1))", "(SELECT id FROM items)"]:
        query = f"""SELECT (SELECT title FROM items WHERE views = 5 AND id = {value})
                    FROM generate_series(1, 2) n"""
        report = probe.read(query, settings=scan)
        assert report.rows == [(None,), (None,)]
        assert report.is_hit_by(probe.write(f"{insert(10)}; DELETE FROM items WHERE id = 10"))
    assert probe.read("SELECT broken(NULL)").rows == [(None,)]


def test_nested_queries_make_one_report(probe):
    probe.db.execute(f"""
        CREATE FUNCTION nested(depth int) RETURNS bool LANGUAGE plpgsql PARALLEL SAFE AS $$
        BEGIN
            PERFORM FROM ({probes(3)}) s;
            BEGIN PERFORM 1 / (id - 3) FROM items; EXCEPTION WHEN division_by_zero THEN END;
            RETURN depth = 0 OR nested(depth - 1);
        END $$;
        CREATE DOMAIN checked AS int CHECK (nested(VALUE))
    """)
    assert probe.read("SELECT nested(3) FROM items").kind == "U"
    assert probe.read("SELECT %s::checked", ["1"]).kind == "U"


def test_tracking_changes_no_plan_or_result(probe):
    query = "SELECT x.id, y.title FROM items x JOIN items y ON y.id = x.a + 0 ORDER BY 1"
    for statement in [query, f"EXPLAIN {query}"]:
        with probe.db.transaction():
            probe.db.execute(LOOPS)
            expected = probe.db.execute(statement).fetchall()
        assert probe.read(statement, settings=LOOPS).rows == expected


@pytest.mark.parametrize(
    "query",
    [
        probes(5000),
        "SELECT title FROM items WHERE id = ANY (ARRAY(SELECT generate_series(1, 5000)))",
    ],
    ids=["probes", "list"],
)
def test_too_many_keys_become_the_whole_table(probe, query):
    items = probe.oid("items") << 32
    report = probe.read(query)
    assert {record.tag for record in report.records} == {items | ROWS, items | WIDE}
    assert report.is_hit_by(probe.write(insert(4999)))


def memory_used(connection):
    query = "SELECT sum(used_bytes) FROM pg_backend_memory_contexts"
    return connection.execute(query).fetchone()[0]


def test_neither_side_leaks(probe):
    probe.db.execute("CREATE FUNCTION f(int) RETURNS int LANGUAGE sql AS 'SELECT $1'")

    def work(rounds):
        for _ in range(rounds):
            probe.db.execute(f"{retitle(1)}; GRANT SELECT ON items TO app")
            with probe.reader.tracking(mode="explain"):
                probe.reader.run(probes(3, "f(id) + date 'epoch'"))
                probe.reader.run("SHOW txcache.context")
                with pytest.raises(psycopg.DataError):
                    probe.reader.run(probes(9, "1 / (id - 3)"))
        probe.commits()
        return memory_used(probe.reader.connection), memory_used(probe.db)

    work(10)
    before, after = work(10), work(200)
    assert after[0] - before[0] < 3000
    assert after[1] - before[1] < 3000


def test_beside_other_hooks(probe, pg_config):
    if not probe.value(f"SELECT {has_extension('pg_stat_statements')}"):
        pytest.skip("needs contrib")
    settings = {
        "shared_preload_libraries": "auto_explain, txcache, pg_stat_statements",
        "auto_explain.log_min_duration": 0,
        "auto_explain.log_analyze": "on",
    }
    with Postgres(pg_config, settings=settings) as server:
        beside = Probe(server.dsn)
        beside.db.execute(f"{SCHEMA}; CREATE EXTENSION pg_stat_statements")
        beside.listen()
        report = beside.read(probes(2))
        assert report.rows == [("one",), ("two",)]
        assert report.is_hit_by(beside.write(retitle(2)))
        assert not report.is_hit_by(beside.write(retitle(3)))
        assert beside.value("SELECT rows FROM pg_stat_statements WHERE query ~ '^SELECT .SEL'") == 2
        assert "loops=2" in server.log_path.read_text()
        beside.close()
