"""The databases that operators really have: pooled, replicated, restricted and shared."""

import os
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

import txcache
from tests.operations import ledger
from tests.operations.deployment import PATIENCE, Deployment
from tests.operations.ledger import IDS, READ, read, read_until_hit, sql, warm, write
from tests.support.installed import program
from tests.support.waiting import wait_until
from txcache_cli.embedded.ports import free_port

TIMEOUTS = (
    "idle_in_transaction_session_timeout",
    "transaction_timeout",
    "idle_session_timeout",
    "statement_timeout",
)


@pytest.fixture(scope="module")
def shared_deployment(postgres, tmp_path_factory):
    """Its role is the one that docs/security.md gives, and has impatient defaults besides."""
    sql(postgres, "CREATE ROLE pincushion LOGIN REPLICATION PASSWORD 'pins'")
    for name in TIMEOUTS:
        sql(postgres, f"ALTER ROLE pincushion SET {name} = '1s'")
    dsn = make_conninfo(postgres.dsn, user="pincushion", password="pins")
    with Deployment(postgres, tmp_path_factory.mktemp("logs"), 2, 1, dsn=dsn) as deployment:
        yield deployment


@pytest.fixture(autouse=True)
def table(postgres):
    ledger.create(postgres)


@pytest.fixture(scope="module")
def pgbouncer(postgres):
    """The DSN of a pooler in transaction mode, with fewer backends than its clients."""
    directory, port = postgres.make_directory(), free_port()
    password = conninfo_to_dict(postgres.dsn)["password"]
    (directory / "users").write_text(f'"postgres" "{password}"\n')
    (directory / "pgbouncer.ini").write_text(
        f"[databases]\npostgres = host=127.0.0.1 port={postgres.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = scram-sha-256\nauth_file = {directory}/users\n"
        "pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n"
    )

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    user = ["--user=nobody"] if os.geteuid() == 0 else []
    command = [program("pgbouncer"), "--quiet", *user, directory / "pgbouncer.ini"]
    with subprocess.Popen(command) as process:
        try:
            wait_until(listens, PATIENCE)
            yield make_conninfo(postgres.dsn, port=port)
        finally:
            process.kill()


def run_pincushion(deployment, dsn):
    daemon = deployment._member("pincushion", "extra")
    daemon.env["TXCACHE_DSN"] = dsn
    daemon.start()


def test_the_pincushions_role_can_read_no_table_and_its_cache_works(deployment, postgres):
    with (
        psycopg.connect(postgres.dsn, user="pincushion", password="pins") as connection,
        pytest.raises(psycopg.errors.InsufficientPrivilege),
    ):
        connection.execute(READ, (0,))
    with deployment.cache() as cache:
        warm(cache)
        write(postgres, 0, 1)
        read_until_hit(cache, 0, 1)
    assert deployment.leader().metric("retained_wal_bytes") >= 0


def test_pins_outlive_the_roles_timeouts(deployment, postgres):
    leader = deployment.leader()
    faults = leader.metric("faults_total.session")
    with deployment.cache() as cache:
        warm(cache, [0])
        with cache.read_only(0) as tx:
            cache.query(READ, (0,))
            write(postgres, 0, 1)
            write(postgres, 1, 1)

            def its_pin_is_old():
                write(postgres, 2, 1)
                return leader.metric("oldest_pin_age_seconds") > 2.5

            wait_until(its_pin_is_old, PATIENCE, interval=0.1)
            assert tx.execute(READ, (1,)).fetchone() == (0,)
    assert leader.metric("faults_total.session") == faults


def test_clients_work_through_pgbouncer(deployment, postgres, pgbouncer):
    def write_and_read(id):
        for n in range(1, 10):  # more often than it takes psycopg to prepare a statement
            with cache.read_write() as tx:
                tx.execute("UPDATE ledger SET n = %s WHERE id = %s", (n, id))
            assert read(cache, id) == n
        read_until_hit(cache, id, n)

    with deployment.cache(pgbouncer) as cache, ThreadPoolExecutor(4) as threads:
        list(threads.map(write_and_read, IDS[:4]))
        assert cache.stats().not_stored == 0
    with psycopg.connect(pgbouncer) as connection:
        assert connection.execute("SHOW txcache.track").fetchone() == ("off",)


def test_a_pincushion_refuses_pgbouncer_by_name(deployment, pgbouncer):
    with pytest.raises(txcache.Error, match="pooler such as PgBouncer"):
        run_pincushion(deployment, pgbouncer)


def test_a_client_of_another_database_is_refused_by_name(deployment, postgres):
    with (
        deployment.cache(make_conninfo(postgres.dsn, dbname="template1")) as cache,
        pytest.raises(txcache.Error, match=r"watches database 'postgres'.*connects to 'template1'"),
    ):
        wait_until(lambda: not cache.query("SELECT 1"), PATIENCE)


def test_a_quiet_database_holds_back_neither_wal_nor_vacuum(deployment, postgres):
    held_back = """
        SELECT EXISTS (SELECT FROM pg_replication_slots
                       WHERE restart_lsn < %s::pg_lsn OR catalog_xmin::text::int <= %s)
            OR EXISTS (SELECT FROM pg_stat_activity WHERE backend_xmin::text::int <= %s)
    """
    sql(postgres, "CREATE DATABASE busy")
    with psycopg.connect(postgres.dsn, dbname="busy", autocommit=True) as busy:
        busy.execute("CREATE TABLE noise AS SELECT generate_series(1, 50000) n")
        lsn, xid = busy.execute(
            "SELECT pg_current_wal_lsn()::text, pg_current_xact_id()::text::int"
        ).fetchone()
        assert sql(postgres, held_back, lsn, xid, xid)

        def has_moved_on():
            busy.execute("INSERT INTO noise VALUES (0)")
            # Slots move at these records, which the server otherwise writes every 15 s.
            busy.execute("SELECT pg_log_standby_snapshot()")
            return not sql(postgres, held_back, lsn, xid, xid)

        wait_until(has_moved_on, PATIENCE, interval=0.1)


def test_our_streams_never_stand_in_for_a_synchronous_standby(deployment, postgres, db):
    def configure(command, expected):
        db.execute(f"ALTER SYSTEM {command}")
        db.execute("SELECT pg_reload_conf()")
        wait_until(lambda: sql(postgres, "SHOW synchronous_standby_names") == expected, PATIENCE)

    waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
    has_been_read = "SELECT count(*) = 2 FROM pg_stat_replication WHERE write_lsn >= %s::pg_lsn"
    with deployment.cache() as cache, ThreadPoolExecutor(1) as thread:
        warm(cache, [0])
        configure("SET synchronous_standby_names = '*'", "*")
        try:
            time.sleep(0.2)  # for the checkpointer, which tells committers to wait
            commit = thread.submit(write, postgres, 0, 1)
            wait_until(lambda: sql(postgres, waiting) or commit.done(), PATIENCE)
            lsn = sql(postgres, "SELECT pg_current_wal_flush_lsn()::text")
            wait_until(lambda: sql(postgres, has_been_read, lsn), PATIENCE, interval=0.1)

            assert not commit.done()
            read_until_hit(cache, 0, 0)
        finally:
            configure("RESET synchronous_standby_names", "")
        commit.result()
        assert read(cache, 0) == 1
