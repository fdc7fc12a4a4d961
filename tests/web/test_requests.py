from contextlib import suppress

import pytest

import txcache
from tests.support.waiting import wait_until
from tests.web.sites import Write
from txcache.wsgi import Pages

pytestmark = pytest.mark.filterwarnings("error::txcache.CacheWarning")

FIRST, SECOND = (f"SELECT body FROM notes WHERE id = {id}" for id in (1, 2))


def cookie_of(response):
    return response.headers["set-cookie"].partition(";")[0]


def show(sql):
    return (yield sql)


@pytest.mark.parametrize("pages", [None, Pages(version="1")], ids=["plain", "pages"])
def test_a_request_and_its_streamed_body_see_one_snapshot(serve, db, pages):
    def change():
        yield lambda: db.pgconn.exec_(b"UPDATE notes SET body = body || '!'")
        return " "

    def handler(_):
        yield FIRST
        yield from change()
        return (chunk for chunk in [show(SECOND), change(), show(f"{FIRST} AND true")])

    site = serve(handler, pages=pages)

    assert [site.get().text, site.get().text] == ["old old", "old!! old!!"]
    held = "SELECT FROM pg_stat_activity WHERE state = 'idle in transaction' AND query ~ 'notes'"
    wait_until(lambda: not db.execute(held).fetchall())


def test_an_event_stream_goes_on_to_see_changes(serve):
    def event():
        yield Write("UPDATE notes SET body = 'new'")
        return (yield FIRST)

    def handler(_):
        chunks = [show(FIRST), event()]
        yield FIRST
        return (chunk for chunk in chunks), 200, {"Content-Type": "text/event-stream"}

    assert serve(handler).get().text == "oldnew"


def test_a_visitor_reads_their_own_writes_in_another_process(serve, db):
    def handler(request):
        if body := request.headers.get("x-block"):
            yield Write(f"UPDATE notes SET body = '{body}'")
        if body := request.headers.get("x-outside"):
            yield lambda: db.execute("UPDATE notes SET body = %s", (body,))
        return (yield FIRST)

    writer, reader = serve(handler, staleness=30), serve(handler, staleness=30)
    routes = [("POST", "x_block"), ("POST", "x_outside"), ("GET", "x_block")]
    for n, (method, route) in enumerate(routes * 2):
        cookie = cookie_of(writer.get(method=method, **{route: str(n)}))
        seen = reader.get(method="GET" if n < 3 else "POST", cookie=f"a=b; {cookie}")
        assert seen.text == str(n)
    assert "set-cookie" not in reader.get(cookie=cookie).headers


def test_with_caching_off_it_needs_no_secret_and_no_daemon(serve, monkeypatch):
    def handler(request):
        if request.method == "POST":
            yield Write("UPDATE notes SET body = 'new'")
        return (yield FIRST)

    monkeypatch.delenv("TXCACHE_SECRET", raising=False)
    site = serve(handler, cache={"enabled": False}, staleness=30, pages=Pages(version="1"))
    etag = site.get().headers["etag"]

    assert site.get(if_none_match=etag).status_code == 304
    assert site.get(method="POST").text == "new"
    assert site.get(cookie="txcache=00.00", if_none_match=etag).text == "new"


@pytest.mark.parametrize("pages", [None, Pages(version="1")], ids=["plain", "pages"])
def test_a_lost_snapshot_is_retried_until_something_has_been_sent(serve, db, pages):
    def rewrite():
        db.pgconn.exec_(b"TRUNCATE late; INSERT INTO late VALUES ('rewritten')")

    def late():
        yield rewrite
        return (yield f"TABLE late -- not cached before run {site.runs}")

    def handler(request):
        first = yield FIRST
        if "x-stream" in request.headers:
            return (chunk for chunk in [show(FIRST), late()])
        return first + " " + (yield from late() if site.runs == 1 else show("TABLE late"))

    db.execute("CREATE TABLE late AS SELECT 'first' AS body")
    site = serve(handler, pages=pages)

    assert (site.get().text, site.runs) == ("old rewritten", 2)
    with suppress(txcache.SnapshotLost):  # A WSGI server is left to break the connection.
        assert "rewritten" not in site.get(x_stream="1").text
    assert site.runs == 3


def test_other_failures_are_not_retried(serve):
    site = serve(lambda _: show("SELECT 1 / 0"))

    assert (site.get().status_code, site.runs) == (500, 1)


def test_each_request_has_its_own_settings(serve, kind):
    def settings(request):
        return {"app.tenant": next(tenants)}

    async def awaited(scope):
        return settings(scope)

    tenants = iter("abab")
    site = serve(
        lambda _: show("SELECT current_setting('app.tenant') FROM notes"),
        settings=awaited if kind == "asgi" else settings,
        pages=Pages(version="1"),
    )

    assert [site.get().text for _ in range(4)] == ["a", "b", "a", "b"]
    assert site.runs == 2
