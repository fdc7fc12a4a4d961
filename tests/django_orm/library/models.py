from functools import cached_property

from django.db import models
from django.utils import timezone

from txcache.django import cacheable


class Author(models.Model):
    name = models.CharField(max_length=50, unique=True)

    @cached_property
    def book_count(self):
        return self.books.count()

    @cacheable
    def titles(self):
        return [book.title for book in self.books.all()]


class Tag(models.Model):
    name = models.CharField(max_length=50)

    class Meta:
        ordering = ("name",)


class Book(models.Model):
    title = models.CharField(max_length=50)
    author = models.ForeignKey(Author, models.CASCADE, related_name="books")
    tags = models.ManyToManyField(Tag, blank=True)
    price = models.IntegerField(default=0)
    details = models.JSONField(default=dict, blank=True)
    cover = models.FileField(blank=True, db_default="")
    added = models.DateTimeField(default=timezone.now)

    class Meta:
        ordering = ("title",)


class Item(models.Model):
    """The consistency checker's table."""

    id = models.IntegerField(primary_key=True)
    writer = models.IntegerField()
    shelf = models.IntegerField()
    amount = models.IntegerField()

    class Meta:
        db_table = "items"
        managed = False
