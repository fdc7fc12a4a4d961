"""Instances and querysets remember what they loaded, which must never hide a dependency."""

from dataclasses import dataclass

import pytest
from django.contrib.auth.models import Permission, User
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils.functional import SimpleLazyObject

import txcache
from tests.django_orm.library.models import Author, Book
from tests.django_orm.reads import fresh, hit, warmed
from txcache.django import cacheable

pytestmark = pytest.mark.usefixtures("configure")


@dataclass(frozen=True)
class Shelf:
    books: object


@cacheable
def byline(book):
    return f"{book.title} by {book.author.name} ({book.author.book_count})"


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda books: books, lambda result: result),
        (lambda books: {"all": [books]}, lambda result: result["all"][0]),
        (Shelf, lambda result: result.books),
    ],
)
@pytest.mark.parametrize("raw", [False, True])
def test_querysets_come_back_evaluated(wrap, unwrap, raw):
    @cacheable
    def books():
        sql = "SELECT * FROM library_book ORDER BY title"
        return wrap((Book.objects.raw(sql) if raw else Book.objects).prefetch_related("tags"))

    results = [fresh(books), hit(books)]
    with transaction.atomic():
        results.append(books())
    with CaptureQueriesContext(connection) as queries:
        for result in results:
            assert [len(book.tags.all()) for book in unwrap(result)] == [1, 0, 0]
    assert not queries.captured_queries


def test_a_lazy_relation_of_a_result_is_read_when_it_is_used(outside):
    emma = cacheable(lambda: Book.objects.get(pk=-1))
    name = cacheable(lambda: emma().author.name)
    assert warmed(name) == "Austen"
    outside.execute("UPDATE library_author SET name = 'Jane' WHERE id = -1")
    assert (hit(emma).author.name, fresh(name)) == ("Jane", "Jane")


def test_an_instance_counts_by_its_fields():
    book = Book.objects.get(pk=-1)
    assert warmed(byline, book) == "Emma by Austen (2)"
    assert not book.cover  # This leaves a FieldFile in place of the name.
    assert hit(byline, book) == hit(byline, SimpleLazyObject(lambda: Book.objects.get(pk=-1)))
    book.title = "Unsaved"
    assert fresh(byline, book) == "Unsaved by Austen (2)"


def test_what_an_argument_has_loaded_is_loaded_again(outside):
    book = Book.objects.select_related("author").get(pk=-1)
    author = Author.objects.prefetch_related("books").get(pk=-1)
    books = author.books.filter(price__gt=0)
    assert (author.book_count, len(books)) == (2, 2)
    count = cacheable(lambda authors: authors[0].book_count)
    names = cacheable(lambda books: [book.author.name for book in books])

    def read_all():
        return byline(book), author.titles(), count([author]), names(books)

    assert warmed(read_all) == ("Emma by Austen (2)", ["Emma", "Persuasion"], 2, ["Austen"] * 2)
    outside.execute("""
        UPDATE library_author SET name = 'Jane' WHERE id = -1;
        DELETE FROM library_book WHERE id = -2
    """)
    assert warmed(read_all) == ("Emma by Jane (1)", ["Emma"], 1, ["Jane"])
    with transaction.atomic():
        assert read_all() == ("Emma by Jane (1)", ["Emma"], 1, ["Jane"])
    assert book.author.name == "Austen"


def test_a_users_permissions_are_loaded_again():
    user = User.objects.create_user("ann")
    may_add = cacheable(lambda user: user.has_perm("library.add_book"))
    assert not user.has_perm("library.add_book") and not warmed(may_add, user)
    user.user_permissions.add(Permission.objects.get(codename="add_book"))
    assert may_add(user)
    user.delete()


def test_querysets_count_by_their_definition():
    count = cacheable(lambda books: len(books))
    assert fresh(count, Book.objects.filter(price__gt=10)) == 2
    assert hit(count, Book.objects.filter(price__gt=10)) == 2
    assert fresh(count, Book.objects.filter(price__gt=20)) == 1
    assert fresh(count, Book.objects.none()) == 0


def test_an_unsaved_relation_is_refused():
    with pytest.raises(txcache.UnkeyableArgument, match="author is unsaved"):
        byline(Book(title="Draft", author=Author(name="Nobody")))


def test_rows_held_by_a_closure_are_never_served_to_a_caller_with_other_rows(outside):
    def counter(books):
        return cacheable(lambda: len(books))

    held = counter(Book.objects.all())
    assert fresh(held) == 3
    outside.execute("DELETE FROM library_book WHERE id = -3")
    assert fresh(held) == 3  # as without the cache: its queryset has been evaluated
    assert fresh(counter(Book.objects.all())) == 2


def test_a_shared_queryset_that_is_returned_or_cloned_stays_fresh(outside):
    shared = Book.objects.values_list("price", flat=True)
    returned, cloned = cacheable(lambda: shared), cacheable(lambda: sum(shared.all()))
    assert (list(fresh(returned)), warmed(cloned)) == ([10, 30, 20], 60)
    outside.execute("UPDATE library_book SET price = 1")
    assert (list(fresh(returned)), fresh(cloned)) == ([1, 1, 1], 3)


def test_an_instance_inside_another_object_counts_with_its_relations(outside):
    name = cacheable(lambda shelf: shelf.books.author.name)
    assert warmed(name, Shelf(Book.objects.select_related("author").get(pk=-1))) == "Austen"
    outside.execute("UPDATE library_author SET name = 'Jane' WHERE id = -1")
    assert fresh(name, Shelf(Book.objects.select_related("author").get(pk=-1))) == "Jane"
    assert fresh(name, Shelf(Book.objects.get(pk=-1))) == "Jane"
