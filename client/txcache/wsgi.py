"""Middleware for Flask, Pyramid, Falcon and any other WSGI application. See docs/web.md."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import Context, copy_context
from datetime import timedelta
from http import HTTPStatus
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from txcache._cache import Cache
from txcache._errors import InvalidArgument
from txcache._io import run
from txcache._web import Attempt, Headers, Page, Pages, PageSlot, Request, Site, Visit, header_of
from txcache._web.messages import is_event_stream
from txcache._web.visit import checked_hook
from txcache_core.errors import Error

__all__ = ["CacheMiddleware", "Pages"]


class CacheMiddleware:
    """Runs each GET, HEAD and OPTIONS request in one read-only transaction.

    Each visitor sees their own writes, in whichever process. `settings` gives that transaction's
    settings for a request, and `pages` turns on whole-page caching.
    """

    def __init__(
        self,
        app: WSGIApplication,
        cache: Cache,
        *,
        staleness: float | timedelta | None = None,
        settings: Callable[[WSGIEnvironment], Mapping[str, object] | None] | None = None,
        pages: Pages | None = None,
    ) -> None:
        if not isinstance(cache, Cache):
            raise InvalidArgument(f"A WSGI application needs a txcache.Cache, not {cache!r}.")
        self.app = app
        self._site = Site(cache, staleness, pages)
        self._settings = checked_hook(settings)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        visit = self._site.visit(Request.from_environ(environ))

        def start(status: str, headers: Headers, *exc_info: Any) -> Callable[[bytes], object]:
            return start_response(status, [*headers, *visit.cookie_headers()], *exc_info)

        if not visit.is_safe:
            return self.app(environ, start)
        # A body is produced later, perhaps in another thread, so it needs a context of its own.
        context = copy_context()
        return context.run(self._answer, visit, environ, start, context)

    def _answer(
        self, visit: Visit, environ: WSGIEnvironment, start: Any, context: Context
    ) -> Iterable[bytes]:
        original = dict(environ)
        for attempt in visit.attempts(self._settings(environ) if self._settings else None):
            attempt.can_retry &= not visit.request.has_body
            response = _Response(self.app, environ, attempt, context)
            attempt.begin()
            try:
                page = response.begin(visit.page)
                if page is None and not attempt.should_retry(response.code):
                    return response.send(start)
            except BaseException as error:
                response.finish()
                if not attempt.retries(error):
                    raise
            else:
                response.finish()
                if page:
                    status, headers, body = page.answering(visit.request)
                    start(f"{status} {HTTPStatus(status).phrase}", headers)
                    return [body]
            # Applications keep state in the environment, which a retry must not inherit.
            environ.clear()
            environ.update(original)
        raise AssertionError("the last attempt is never retried")


class _Response:
    """One run of the application. Nothing reaches the server until `send`."""

    def __init__(
        self, app: WSGIApplication, environ: WSGIEnvironment, attempt: Attempt, context: Context
    ) -> None:
        self._app = app
        self._environ = environ
        self._attempt = attempt
        self._context = context
        self._status = ""
        self._headers: Headers = []
        self._body: Iterable[bytes] = ()
        self._rest: Iterator[bytes] | None = None
        self._ready: deque[bytes] = deque()
        self._server_start: Any = None

    @property
    def code(self) -> int:
        return int(self._status[:3])

    def begin(self, slot: PageSlot | None) -> Page | None:
        """The whole page, stored or new. Failing that, the response is ready to `send`."""
        if slot:
            return slot.near_hit() or run(slot.fetch(lambda: self._render(slot)))
        self._run_until_output()
        return None

    def send(self, start: Any) -> Iterable[bytes]:
        self._attempt.can_retry = False
        start(self._status, self._headers)
        self._server_start = start
        if self._rest is None and not self._ready:
            self._attempt.end()
            return self._body  # as it is, so that the server can count it or use sendfile
        if is_event_stream(self._headers):
            self._attempt.end()
        self._rest = self._rest or iter(self._body)
        return self

    def finish(self) -> None:
        body, self._body = self._body, ()
        try:
            if hasattr(body, "close"):
                body.close()
        finally:
            self._attempt.end()

    def __iter__(self) -> Iterator[bytes]:
        more = True
        while more or self._ready:
            if self._ready:
                yield self._ready.popleft()
            else:
                more = self._context.run(self._pull)
        self._context.run(self._attempt.end)

    def close(self) -> None:
        self._context.run(self.finish)

    def _run_until_output(self) -> None:
        self._body = self._app(self._environ, self._start_response)
        if not (self._status and (self._is_list() or self._is_file())):
            self._rest = iter(self._body)
            while not any(self._ready) and self._pull():
                pass
        if not self._status:
            raise Error("The application did not call start_response.")

    def _render(self, slot: PageSlot) -> Page | None:
        self._environ.pop("HTTP_COOKIE", None)
        if slot.cookie:
            self._environ["HTTP_COOKIE"] = slot.cookie
        self._run_until_output()
        has_an_end = header_of(self._headers, "content-length") or self._is_list()
        if self._is_file() or not (has_an_end and slot.accepts(self.code, self._headers)):
            return None
        self._rest = self._rest or iter(self._body)
        while self._pull():
            pass
        if not slot.accepts(self.code, self._headers):
            return None  # An error has replaced the response.
        return slot.keep(Page(self.code, self._headers, b"".join(self._ready)))

    def _is_list(self) -> bool:
        return type(self._body) in (list, tuple)

    def _is_file(self) -> bool:
        return type(self._body) is self._environ.get("wsgi.file_wrapper")

    def _pull(self) -> bool:
        assert self._rest is not None
        if (chunk := next(self._rest, None)) is not None:
            self._ready.append(chunk)
        return chunk is not None

    def _start_response(
        self, status: str, headers: Headers, exc_info: Any = None, /
    ) -> Callable[[bytes], object]:
        if self._server_start:
            self._server_start(status, headers, exc_info)
        elif exc_info:
            self._ready.clear()
        self._status, self._headers = status, headers
        return self._ready.append
