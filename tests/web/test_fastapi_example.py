"""The example, under uvicorn with two workers."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import pytest

from tests.support.waiting import wait_until
from txcache_cli.embedded.ports import HOST, free_port

EXAMPLE = Path(__file__).parents[2] / "examples" / "fastapi_service"


@pytest.fixture
def server(stack, db, tmp_path):
    port, log = free_port(), tmp_path / "uvicorn.log"
    command = [sys.executable, "-m", "uvicorn", "--app-dir", EXAMPLE, "service:app"]
    command += ["--workers", "2", "--host", HOST, "--port", str(port), "--no-access-log"]
    command += ["--timeout-worker-healthcheck", "60"]
    with (
        log.open("w") as output,
        subprocess.Popen(command, env=os.environ | stack.env, stderr=output) as process,
    ):
        try:
            wait_until(lambda: log.read_text().count("startup complete") == 2, timeout=60)
            yield f"http://{HOST}:{port}", psutil.Process(process.pid)
        finally:
            process.terminate()
    assert "Traceback" not in log.read_text()
    assert "Warning" not in log.read_text()


@contextlib.contextmanager
def client_of(worker, url, supervisor, cookies):
    """A kept-alive connection to one worker, made while the other cannot accept it."""
    workers = [child for child in supervisor.children() if "spawn_main" in str(child.cmdline())]
    other = workers[1 - worker]
    with httpx.Client(base_url=url, cookies=cookies, trust_env=False, timeout=30) as client:
        other.suspend()
        try:
            wait_until(lambda: other.status() == psutil.STATUS_STOPPED)
            client.get("/stats")
        finally:
            other.resume()
        yield client


def test_a_visitor_reads_their_own_writes_from_either_worker(server):
    jar = httpx.Cookies().jar
    with client_of(0, *server, jar) as first, client_of(1, *server, jar) as second:
        for cents, (writer, reader) in enumerate([(first, second), (second, first)] * 5):
            assert writer.put("/products/tea", json={"cents": cents}).status_code == 204
            for client in (reader, writer):
                assert client.get("/products/tea").json() == {"cents": cents}
                page = client.get("/products")
                assert page.json() == {"tea": cents}

        held = {"If-None-Match": page.headers["etag"]}
        assert [c.get("/products", headers=held).status_code for c in (first, second)] == [304, 304]
        assert first.get("/products/coffee").status_code == 404
        for client in (first, second):
            client.get("/products/tea")
            hits = client.get("/stats").json()
            assert hits["GET /products"] > 0
            assert hits["find_product"] > 0
