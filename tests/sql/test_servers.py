"""Writes that need a server of their own."""

from concurrent.futures import ThreadPoolExecutor

import psutil
import psycopg
import pytest

from tests.support.waiting import wait_until
from txcache_cli.embedded.postgres import Postgres
from txcache_cli.embedded.stack import Stack

#: With no standby, a commit that asks for one stalls.
SETTINGS = {
    "max_prepared_transactions": 1,
    "synchronous_standby_names": "absent",
    "synchronous_commit": "local",
}


@pytest.fixture(scope="module")
def server():
    with Postgres(settings=SETTINGS) as server:
        server.stop()
        server.run_tool("pg_resetwal", "--epoch=3", server.data_dir)
        server.start()
        yield server


@pytest.fixture(scope="module")
def stack(server):
    with Stack(nodes=0, dsn=server.dsn) as stack:
        yield stack


@pytest.fixture
def title(reader):
    return reader("SELECT title FROM items WHERE id = 1")


def test_transaction_ids_past_a_wrap(title, db):
    assert int(db.execute("SELECT pg_current_xact_id()").fetchone()[0]) > 2**32
    title.survives("UPDATE items SET title = 'new' WHERE id = 2")
    title.sees("UPDATE items SET title = 'new' WHERE id = 1")


@pytest.mark.parametrize(
    "write", ["UPDATE items SET title = 'new'", "UPDATE items SET title = 'new'; CREATE TABLE t ()"]
)
def test_two_phase_commit_is_seen_at_its_second_phase(title, write):
    prepare = f"BEGIN; {write}; PREPARE TRANSACTION 'p'"
    title.survives(prepare)
    title.survives("ROLLBACK PREPARED 'p'")
    title.survives(prepare)
    title.sees("COMMIT PREPARED 'p'")


def test_a_commit_stalled_on_a_standby_is_seen_when_it_is_visible(title, stack, db):
    title.warm()
    with psycopg.connect(stack.dsn, autocommit=True) as writer, ThreadPoolExecutor() as threads:
        writer.execute("SET synchronous_commit = on")
        commit = threads.submit(writer.execute, "UPDATE items SET title = 'new'")
        try:
            stalled = "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
            wait_until(lambda: db.execute(stalled).rowcount)
            assert title.read() == [("one",)]
            assert title.was_hit
        finally:
            writer.cancel_safe()
        commit.result()
    assert title.read() == [("new",)]


def test_two_million_rows_arrive_at_once_in_bounded_memory(reader, stack, db):
    db.execute("CREATE TABLE big (k int); CREATE INDEX ON big (k) WHERE false")
    first, last = (reader(f"SELECT count(*) FROM big WHERE k = {k}") for k in (1, 2_000_000))
    first.warm()
    last.warm()
    (decoder,) = db.execute("SELECT active_pid FROM pg_replication_slots").fetchone()
    processes = [psutil.Process(pid) for pid in (decoder, stack.pincushion_daemon.pid)]

    def private_memory():
        return sum(each.memory_info().rss - each.memory_info().shared for each in processes)

    def is_cached_again():
        memory.append(private_memory())
        with first.cache.read_only(0):
            hits = first.cache.stats().hits
            assert first.call() == last.call() == [(1,)]
        return first.cache.stats().hits == hits + 2

    memory = [private_memory()]
    db.execute("INSERT INTO big SELECT generate_series(1, 2000000)")
    wait_until(is_cached_again, timeout=100, interval=0.2)
    # PostgreSQL itself buffers logical_decoding_work_mem, which is 64 MB.
    assert max(memory) - memory[0] < 128 * 2**20
