"""Transactions in a run at one pin share a database transaction, and must not show it."""

import pytest

from tests.support.waiting import wait_until
from txcache import _reading_session, _spare

BEGAN = "SELECT xact_start FROM pg_stat_activity WHERE pid = %s"


@pytest.fixture
def backend(cache, db, accounts, monkeypatch):
    """In the middle of a run, however slow the machine. Gives its process id."""
    monkeypatch.setattr(_reading_session, "RUN_GAP_SECONDS", 60)
    monkeypatch.setattr(_reading_session, "_LONGEST_RUN_SECONDS", 60)
    monkeypatch.setattr(_spare, "RUN_GAP_SECONDS", 60)
    with cache.read_only(0) as tx:
        pid = tx.connection.info.backend_pid

    def is_shared():
        starts = set()
        for _ in range(2):
            read(cache)
            starts.add(db.execute(BEGAN, (pid,)).fetchone()[0])
        return len(starts) == 1 and None not in starts

    wait_until(is_shared)
    return pid


def read(cache, sql="SELECT balance FROM accounts WHERE id = 1", staleness=30, **options):
    with cache.read_only(staleness, **options):
        return cache.execute(sql).fetchone()[0]


def test_no_lock_is_held_between_them(db, backend):
    db.execute("SET lock_timeout = '5s'; BEGIN; LOCK accounts; ROLLBACK")
    locks = "SELECT count(*) FROM pg_locks WHERE pid = %s AND locktype = 'relation'"
    assert db.execute(locks, (backend,)).fetchone() == (0,)


def test_a_newer_pin_ends_the_run(cache, db, backend):
    db.execute("UPDATE accounts SET balance = -1")
    assert read(cache, staleness=0) == read(cache) == -1


def test_other_settings_end_the_run(cache, backend):
    tenant = "SELECT coalesce(current_setting('app.tenant', true), '')"
    assert read(cache, tenant, settings={"app.tenant": "7"}) == "7"
    assert read(cache, tenant) == ""


def test_the_clock_moves_on_once_it_has_been_read(cache, db, backend):
    assert read(cache, "SELECT now()") < read(cache, "SELECT now()")


def test_with_no_staleness_the_clock_is_the_transactions_own(cache, db, backend):
    [(before,)] = db.execute("SELECT now()")
    assert read(cache, "SELECT now()", staleness=0) > before


def test_a_backend_that_died_meanwhile_is_replaced(cache, db, backend):
    expected = read(cache)
    db.execute("SELECT pg_terminate_backend(%s, 10000)", (backend,))
    assert read(cache) == expected


def test_the_snapshot_is_let_go_when_the_run_is_over(db, backend, monkeypatch):
    monkeypatch.setattr(_spare, "RUN_GAP_SECONDS", 0.01)
    wait_until(lambda: db.execute(BEGAN, (backend,)).fetchone() == (None,))
