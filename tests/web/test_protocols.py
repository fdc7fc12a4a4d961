"""What is particular to WSGI or to ASGI."""

import asyncio
from typing import Annotated
from wsgiref.util import setup_testing_defaults
from wsgiref.validate import validator

import httpx
import pytest
from fastapi import BackgroundTasks, Depends, FastAPI, WebSocket
from fastapi.testclient import TestClient
from sqlalchemy import text

import txcache
from tests.support.waiting import wait_until
from txcache import asgi, wsgi
from txcache.sqlalchemy import Session, create_engine

pytestmark = pytest.mark.filterwarnings("error::txcache.CacheWarning")

OPEN = "SELECT count(*) FROM pg_stat_activity WHERE state ~ '^idle in' AND query ~ 'notes'"


@pytest.fixture(autouse=True)
def notes(db):
    db.execute("CREATE TABLE notes AS SELECT 'old' AS body")


@pytest.mark.parametrize("pages", [None, wsgi.Pages(version="1")], ids=["plain", "pages"])
def test_wsgi_is_followed_and_a_body_left_unread_frees_its_connection(cache, db, pages):
    closed, started = [], []

    def app(environ, start_response):
        try:
            write = start_response("200 OK", [("Content-Type", "text/plain")])
            write(b"written ")
            while True:
                yield cache.execute("TABLE notes").fetchone()[0].encode()
        finally:
            closed.append(True)

    environ = {"QUERY_STRING": ""}
    setup_testing_defaults(environ)
    middleware = validator(wsgi.CacheMiddleware(validator(app), cache, staleness=0, pages=pages))
    body = middleware(environ, lambda status, headers: started.append(status))

    assert [next(body) for _ in range(3)] == [b"written ", b"old", b"old"]
    assert (started, db.execute(OPEN).fetchone()) == (["200 OK"], (1,))
    body.close()
    assert closed == [True]
    wait_until(lambda: db.execute(OPEN).fetchone() == (0,))


@pytest.mark.parametrize("pages", [None, asgi.Pages(version="1")], ids=["plain", "pages"])
def test_fastapi_with_blocking_endpoints_sessions_tasks_and_sockets(cache, db, pages):
    engine = create_engine(cache, cache_selects=True)
    app = FastAPI()
    app.add_middleware(asgi.CacheMiddleware, cache=cache, staleness=0, pages=pages)

    def open_session():
        with Session(engine) as session:
            yield session

    def record_visit():
        with Session(engine) as session, session.begin():
            session.execute(text("INSERT INTO visits DEFAULT VALUES"))

    @app.middleware("http")
    async def in_another_task(request, call_next):
        return await call_next(request)

    @app.get("/")
    def read(session: Annotated[Session, Depends(open_session)], tasks: BackgroundTasks):
        tasks.add_task(record_visit)
        return session.scalar(text("TABLE notes"))

    @app.get("/write")
    def write():
        with cache.read_write(), Session(engine) as session, session.begin():
            session.execute(text("UPDATE notes SET body = 'new'"))

    @app.websocket("/")
    async def socket(socket: WebSocket):
        await socket.accept()
        await socket.send_json(cache._engine.current() is None)

    db.execute("CREATE TABLE visits ()")
    with TestClient(app) as client:
        assert client.get("/").json() == client.get("/").json() == "old"
        assert cache.stats().hits == 1
        assert db.execute("SELECT count(*) FROM visits").fetchone() == (1 if pages else 2,)
        with client.websocket_connect("/") as connection:
            assert connection.receive_json() is True
        if pages:
            with pytest.raises(txcache.Error, match="GET /write is cacheable, so it must not"):
                client.get("/write")
        else:
            assert "txcache" in client.get("/write").cookies
            assert client.get("/").json() == "new"
    engine.dispose()


def test_more_requests_than_threads_and_connections_all_finish(cache):
    app = FastAPI()
    app.add_middleware(asgi.CacheMiddleware, cache=cache, staleness=0)
    answered = asyncio.Event()

    def note():
        return cache.execute("TABLE notes").fetchone()[0]

    @app.get("/")
    def in_a_second_turn_on_a_thread(body: Annotated[str, Depends(note)]):
        return body

    @app.get("/poll")
    async def long_poll():
        await answered.wait()

    async def burst():
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://shop.test") as client:
            polls = asyncio.gather(*(client.get("/poll") for _ in range(40)))
            responses = await asyncio.gather(*(client.get("/") for _ in range(100)))
            answered.set()
            await polls
        return [response.json() for response in responses]

    assert asyncio.run(burst()) == ["old"] * 100


@pytest.mark.parametrize("blocking", [False, True], ids=["async", "blocking"])
def test_a_cancelled_request_leaves_nothing_behind(stack, cache, db, blocking):
    async def scenario(cache):
        reading, sent = asyncio.Event(), []

        async def app(scope, receive, send):
            rows = cache.query("TABLE notes")
            rows = rows if blocking else await rows
            if not reading.is_set():
                reading.set()
                await asyncio.Future()
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": rows[0][0].encode()})

        async def send(message):
            sent.append(message)

        middleware = asgi.CacheMiddleware(app, cache, staleness=0, pages=asgi.Pages(version="1"))
        scope = {"type": "http", "method": "GET", "path": "/", "headers": []}
        first = asyncio.create_task(middleware(dict(scope), None, send))
        await reading.wait()
        assert db.execute(OPEN).fetchone() == (1,)
        first.cancel()
        await asyncio.wait([first])

        wait_until(lambda: db.execute(OPEN).fetchone() == (0,))
        assert not cache._engine.runtime.feed.era.flights
        await middleware(dict(scope), None, send)
        assert sent[-1]["body"] == b"old"

    async def with_async_cache():
        options = {"pincushion": stack.pincushion, "secret": stack.secret}
        async with txcache.AsyncCache(stack.dsn, **options) as cache:
            await scenario(cache)

    asyncio.run(scenario(cache) if blocking else with_async_cache())
