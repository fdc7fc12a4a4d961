from django.contrib import admin

from tests.django_orm.library.models import Author, Book

admin.site.register([Author, Book])
