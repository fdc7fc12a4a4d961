import json
import os
from contextlib import ExitStack

import psycopg
import pytest
from django.core.management import call_command
from django.db import connection
from django.test import Client, override_settings
from django.utils import translation

from tests.django_orm import project
from txcache.django import cache

project.set_up()

_ROWS = """
    DELETE FROM library_book_tags; DELETE FROM library_tag; DELETE FROM library_book;
    DELETE FROM library_author; DELETE FROM django_admin_log; DELETE FROM auth_user;
    DELETE FROM django_session;
    INSERT INTO library_author (id, name) VALUES (-1, 'Austen'), (-2, 'Borges');
    INSERT INTO library_book (id, title, author_id, price, details, added) VALUES
        (-1, 'Emma', -1, 10, '{"pages": 474}', '2020-01-01 23:30Z'),
        (-2, 'Persuasion', -1, 20, '{}', '2020-06-01 12:00Z'),
        (-3, 'Ficciones', -2, 30, '{}', '2020-06-01 12:00Z');
    INSERT INTO library_tag (id, name) VALUES (-1, 'classic'), (-2, 'short');
    INSERT INTO library_book_tags (book_id, tag_id) VALUES (-1, -1);
"""


@pytest.fixture(scope="session")
def env(request):
    """The stack's variables. A run under another Django is lent the stack of the run around it."""
    if lent := os.environ.get("TXCACHE_TESTS_LENT_STACK"):
        return json.loads(lent)
    return request.getfixturevalue("stack").env


@pytest.fixture
def outside(env):
    """A connection that Django knows nothing of."""
    with psycopg.connect(env["TXCACHE_DSN"], autocommit=True) as plain:
        yield plain


@pytest.fixture
def configure(env, outside):
    """Fills the library, and gives a function that changes TXCACHE for the rest of the test."""
    connection.settings_dict.update(project.database_of(env["TXCACHE_DSN"]))
    daemons = {"PINCUSHION": env["TXCACHE_PINCUSHION"], "SECRET": env["TXCACHE_SECRET"]}
    with ExitStack() as undo:

        def configure(**options):
            undo.enter_context(override_settings(TXCACHE=daemons | {"POLICY": "always"} | options))

        undo.callback(translation.deactivate)
        undo.callback(connection.close)
        undo.callback(cache.close)
        configure()
        if outside.execute("SELECT to_regclass('library_book')").fetchone() == (None,):
            outside.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
            call_command("migrate", run_syncdb=True, verbosity=0)
            connection.close()
        outside.execute(_ROWS)
        yield configure


@pytest.fixture
def client(configure):
    return Client()
