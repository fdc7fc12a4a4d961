"""examples/django_site, over HTTP and through manage.py."""

import json
import os
import re
import socket
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

import pytest

from tests.support.waiting import wait_until
from txcache_cli.embedded.postgres import Postgres

SITE = Path(__file__).parents[2] / "examples/django_site"


class Visitor:
    def __init__(self, port):
        self._address = f"http://127.0.0.1:{port}"
        self._browser = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
        )

    def open(self, path, **form):
        body = urlencode(form).encode() if form else None
        with self._browser.open(self._address + path, body, timeout=60) as response:
            return response.read().decode()

    def review(self, book, stars, text):
        token = re.search(r'csrfmiddlewaretoken" value="(\w+)', self.open(f"/books/{book}"))[1]
        return self.open(f"/books/{book}", stars=stars, text=text, csrfmiddlewaretoken=token)


@contextmanager
def serving(env):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, SITE / "serve.py", f"--bind=fd://{listener.fileno()}"]
        server = subprocess.Popen(command, env=os.environ | env, pass_fds=[listener.fileno()])
        port = listener.getsockname()[1]
    try:
        yield port
    finally:
        server.terminate()
        server.wait(60)


def test_two_workers(stack, db):
    with serving(stack.env) as port, ThreadPoolExecutor(3) as threads:
        hits = {}

        def browse(_):
            visitor = Visitor(port)
            assert "Emma" in visitor.open("/") and "Emma" in visitor.open("/books/1")
            stats = json.loads(visitor.open("/stats"))
            hits[stats["worker"]] = {name for name, count in stats["hits"].items() if count}

        def both_workers_hit():
            list(threads.map(browse, range(3)))
            wanted = {"GET /", "shop/book.html:3"}
            return len(hits) == 2 and all(wanted <= names for names in hits.values())

        def review(book):
            visitor = Visitor(port)
            for count in range(1, 8):
                page = visitor.review(book, book, f"number {count}")
                assert f"number {count}<" in page and f"You have written {count}." in page
                assert f"</a>: {book}.0" in visitor.open("/")

        wait_until(both_workers_hit, timeout=60)
        list(threads.map(review, [1, 2, 3]))
        db.execute("UPDATE shop_book SET title = 'Renamed outside' WHERE id = 1")
        wait_until(lambda: "Renamed outside" in Visitor(port).open("/"))


@pytest.fixture(scope="module")
def plain_postgres():
    """The variables for a server without the extension, and with no daemons."""
    with Postgres(settings={"shared_preload_libraries": ""}) as postgres:
        yield {"TXCACHE_DSN": postgres.dsn}


def test_with_caching_off(plain_postgres):
    with serving(plain_postgres | {"TXCACHE_DISABLED": "1"}) as port:
        visitor = Visitor(port)
        assert "Emma: 5.0" in visitor.review(1, 5, "Fine")
        assert "Emma</a>: 5.0" in visitor.open("/")
        assert not any(json.loads(visitor.open("/stats"))["hits"].values())


@pytest.mark.parametrize("options", [[], ["--parallel=2"]])
def test_the_test_runner(plain_postgres, options):
    result = subprocess.run(
        [sys.executable, "manage.py", "test", *options],
        cwd=SITE,
        env=os.environ | plain_postgres,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "Ran 2 tests" in result.stderr, result.stderr
