"""Reads and writes. They avoid what cacheops says it cannot follow: select_related and update()."""

from typing import Any

from django.db.models import Count, Sum

from bench.django_caches.shop.models import Category, Product, Review
from bench.django_caches.workload import (
    CATEGORIES,
    PRODUCTS_SHOWN,
    REVIEWS_SHOWN,
    Workload,
    category_of,
)


def product_page(pk: int) -> Any:
    product = Product.objects.get(pk=pk)
    reviews = Review.objects.filter(product=pk)
    latest = [review.stars for review in reviews.order_by("-pk")[:REVIEWS_SHOWN]]
    rating = reviews.aggregate(count=Count("pk"), total=Sum("stars"))
    return product.category.name, product.price, latest, rating["count"], rating["total"]


def category_page(pk: int) -> Any:
    products = Product.objects.filter(category=pk)
    cheapest = [(each.price, each.pk) for each in products.order_by("price", "pk")[:PRODUCTS_SHOWN]]
    return Category.objects.get(pk=pk).name, cheapest, products.count()


def set_price(pk: int, price: int) -> None:
    product = Product.objects.get(pk=pk)
    product.price = price
    product.save(update_fields=["price"])


def add_review(pk: int, stars: int) -> None:
    Review.objects.create(product_id=pk, stars=stars)


def fill(workload: Workload) -> None:
    rows = list(workload.first_rows())
    Category.objects.bulk_create(Category(pk=n, name=f"Category {n}") for n in range(CATEGORIES))
    Product.objects.bulk_create(
        Product(pk=pk, category_id=category_of(pk), name=f"Product {pk}", price=price)
        for pk, price, _ in rows
    )
    Review.objects.bulk_create(
        Review(product_id=pk, stars=each) for pk, _, stars in rows for each in stars
    )
