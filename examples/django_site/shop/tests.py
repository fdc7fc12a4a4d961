"""Ordinary Django tests. They need no daemons."""

from django.test import TestCase, TransactionTestCase

from shop.models import Book
from txcache.django import cache


class Reviewing:
    def test_a_review_changes_the_rating(self):
        book = Book.objects.create(title="Only in the test database")
        self.assertContains(self.client.get("/"), f"{book.title}</a>: unrated")
        response = self.client.post(f"/books/{book.pk}", {"stars": 4, "text": "Good"}, follow=True)
        self.assertContains(response, "4/5 Good")
        with cache.read_only(), self.assertNumQueries(1):
            self.assertEqual(book.rating(), 4)


class InATransaction(Reviewing, TestCase):
    pass


class WithCommits(Reviewing, TransactionTestCase):
    pass
