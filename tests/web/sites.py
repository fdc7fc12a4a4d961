"""One handler, served by real frameworks in each way that the middleware supports.

A handler is a generator, so that it reads the same with and without `await`. It is given the
request, yields SQL (or a function to run in a thread) and is sent the first value found.
It returns the body, alone or with a status and headers. To stream, the body is a generator of
handlers, one for each chunk.
"""

import asyncio
import inspect
import threading
from contextlib import ExitStack

import flask
import httpx
from starlette.applications import Starlette
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route
from starlette.testclient import TestClient

import txcache
from txcache import asgi, wsgi

KINDS = ("wsgi", "asgi", "asgi-threads")
METHODS = ("GET", "POST")


class Write(str):
    """SQL to run in a `read_write` block."""


def parts(result):
    return result if isinstance(result, tuple) else (result, 200, {})


def drive(cache, handler):
    value = None
    while True:
        try:
            step = handler.send(value)
        except StopIteration as stop:
            return stop.value
        if callable(step):
            value = step()
        elif isinstance(step, Write):
            with cache.read_write() as tx:
                tx.execute(step)
        else:
            value = cache.query(step)[0][0]


async def drive_async(cache, handler):
    value = None
    while True:
        try:
            step = handler.send(value)
        except StopIteration as stop:
            return stop.value
        if callable(step):
            value = await asyncio.to_thread(step)
        elif isinstance(step, Write):
            async with cache.read_write() as tx:
                await tx.execute(step)
        else:
            value = (await cache.query(step))[0][0]


class Site:
    """Stands for one process: it has a cache of its own. `runs` counts the handler's runs."""

    def __init__(self, kind, handler, cache_options, **options):
        self.cache = (txcache.AsyncCache if kind == "asgi" else txcache.Cache)(**cache_options)
        self.runs = 0
        self._kind, self._handler, self._lock = kind, handler, threading.Lock()
        self._resources = ExitStack()
        if kind == "wsgi":
            transport = httpx.WSGITransport(
                wsgi.CacheMiddleware(self._flask(), self.cache, **options)
            )
            self._client = httpx.Client(transport=transport, base_url="http://shop.test")
        else:
            app = asgi.CacheMiddleware(self._starlette(), self.cache, **options)
            client = TestClient(app, "http://shop.test", raise_server_exceptions=False)
            self._client = self._resources.enter_context(client)
        self._client.cookies.jar.set_cookie = lambda _: None  # Each test says who sends which.
        if kind == "asgi":
            self._resources.callback(self._client.portal.call, self.cache.close)
        else:
            self._resources.callback(self.cache.close)

    def get(self, url="/", method="GET", **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self._client.request(method, url, headers=headers, follow_redirects=False)

    def close(self):
        self._resources.close()

    def _start(self, request):
        with self._lock:
            self.runs += 1
        return self._handler(request)

    def _flask(self):
        app = flask.Flask(__name__)
        app.logger.disabled = True

        @app.route("/", methods=METHODS)
        @app.route("/<path:_path>", methods=METHODS)
        def view(_path=""):
            body, status, headers = parts(drive(self.cache, self._start(flask.request)))
            if inspect.isgenerator(body):
                return (drive(self.cache, chunk) for chunk in body), status, headers
            return body, status, headers

        return app

    def _starlette(self):
        def in_thread(request):
            body, *rest = parts(drive(self.cache, self._start(request)))
            if inspect.isgenerator(body):
                return StreamingResponse((drive(self.cache, chunk) for chunk in body), *rest)
            return Response(body, *rest)

        async def on_loop(request):
            body, *rest = parts(await drive_async(self.cache, self._start(request)))
            if inspect.isgenerator(body):
                return StreamingResponse((await drive_async(self.cache, c) for c in body), *rest)
            return Response(body, *rest)

        view = on_loop if self._kind == "asgi" else in_thread
        return Starlette(routes=[Route("/{path:path}", view, methods=METHODS)])
