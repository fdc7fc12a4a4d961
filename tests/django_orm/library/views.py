"""Each test supplies its own view, with `serve`."""

import inspect

from django.contrib import admin
from django.http import HttpResponse, HttpResponseBase
from django.urls import clear_url_caches, path

urlpatterns = [path("admin/", admin.site.urls)]


def serve(view):
    """Puts `view` at /NAME. What it returns becomes the text of the response."""

    def as_response(result):
        return result if isinstance(result, HttpResponseBase) else HttpResponse(str(result))

    def respond(request):
        return as_response(view(request))

    async def respond_async(request):
        return as_response(await view(request))

    is_async = inspect.iscoroutinefunction(view)
    urlpatterns.insert(0, path(view.__name__, respond_async if is_async else respond))
    clear_url_caches()
    return view
