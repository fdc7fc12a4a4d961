"""The examples of docs/web.md."""

import fastapi
import flask
import pytest
from fastapi.testclient import TestClient

from tests.support.docs import python_blocks

WSGI, ASGI, PAGES = python_blocks("docs/web.md")


@pytest.fixture
def count(cache, db):
    db.execute("CREATE TABLE products AS SELECT 1 AS id")
    with cache.read_write():
        pass  # The next default read then sees the table.
    return lambda: str(cache.execute("SELECT count(*) FROM products").fetchone()[0])


def flask_client(example, cache, view):
    app = flask.Flask(__name__)
    app.add_url_rule("/", view_func=view, methods=["GET", "POST"])
    exec(example, {"app": app, "cache": cache})
    return app.test_client()


def fastapi_client(example, cache, view):
    app = fastapi.FastAPI()
    app.add_api_route("/", view, methods=["GET", "POST"])
    exec(example, {"app": app, "cache": cache})
    return TestClient(app)


@pytest.mark.parametrize(("client_of", "example"), [(flask_client, WSGI), (fastapi_client, ASGI)])
def test_the_middleware(cache, count, client_of, example):
    client = client_of(example, cache, count)
    assert client.post("/").headers["set-cookie"].startswith("txcache=")
    assert client.get("/").text.strip('"') == "1"


def test_the_pages(cache, count, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("shop", "templates"):
        (tmp_path / folder).mkdir()
    client = flask_client(PAGES, cache, count)
    etag = client.get("/").headers["etag"]
    assert client.get("/", headers={"If-None-Match": etag}).status_code == 304
    assert cache.stats().hits == 1
