import os

from django.forms import modelform_factory
from django.http import JsonResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import path

from shop.models import Book, Review
from txcache.django import cache

ReviewForm = modelform_factory(Review, fields=["stars", "text"])


def index(request):
    return render(request, "shop/index.html", {"books": Book.objects.order_by("title")})


def book(request, pk):
    book = get_object_or_404(Book, pk=pk)
    form = ReviewForm(request.POST or None, instance=Review(book=book))
    if form.is_valid():
        form.save()
        request.session["reviews"] = request.session.get("reviews", 0) + 1
        return redirect("book", pk)
    context = {"book": book, "form": form, "written": request.session.get("reviews", 0)}
    return render(request, "shop/book.html", context)


def stats(request):
    hits = {name: each.hits for name, each in cache.stats().functions.items()}
    return JsonResponse({"worker": os.getpid(), "hits": hits, "misses": cache.stats().misses})


urlpatterns = [path("", index), path("books/<int:pk>", book, name="book"), path("stats", stats)]
