"""Keys in separate processes: other hash seeds, other pasts, other installed versions."""

import importlib.util
import json
import os
import sys
import textwrap

import pytest

from txcache._keys import FunctionKey

# `used` is given to the worker that has already served requests.
REPORT = """
import json, sys
from txcache._keys import FunctionKey
if "used" in sys.argv:
    use()
key = FunctionKey(f)
print(json.dumps([key.for_call(ARGUMENTS, {}).hex(), key.trace(*ARGUMENTS).parts]))
"""


@pytest.fixture
def workers_agree(run):
    def check(source):
        source = textwrap.dedent(source) + REPORT
        fresh, used = json.loads(run(source, seed=1)), json.loads(run(source, "used", seed=2))
        assert fresh[1] == used[1]
        assert fresh[0] == used[0]

    return check


def test_an_ordinary_program(workers_agree):
    workers_agree("""
        import abc, dataclasses, enum, functools, logging, os, pickle, queue, random, re
        import sqlite3, threading, typing
        import pydantic

        log, lock, UNSET = logging.getLogger(__name__), threading.RLock(), object()
        db, jobs, WORD = sqlite3.connect(":memory:"), queue.Queue(), re.compile(r"\\w+")
        T = typing.TypeVar("T")
        class Right(enum.Flag):
            READ = 1
            WRITE = 2
        class Shape(abc.ABC, typing.Generic[T]):
            @abc.abstractmethod
            def area(self): ...
        @dataclasses.dataclass(frozen=True)
        class Tag:
            name: str
            parent: typing.Optional["Tag"] = None
        class Row(typing.NamedTuple):
            id: int
        class Options(typing.TypedDict):
            page: typing.Literal[1, 2]
        class User(pydantic.BaseModel):
            name: typing.Annotated[str, pydantic.Field(max_length=9)]
            friends: list["User"] = []
            @pydantic.field_validator("name")
            @classmethod
            def lower(cls, name): return name.lower()
        @functools.singledispatch
        def show(value): return str(value)
        @functools.lru_cache
        def square(n): return n * n
        TAGS, STEPS = {Tag(name) for name in "abcdef"}, {show, square, Row}
        calls = 0

        def f(names, user):
            global calls
            import colorsys
            calls += 1
            with lock:
                log.info("%s", (db.execute("SELECT 1"), jobs.put(1), random.random(), os.environ))
            user.name = "b"
            pickle.dumps((Tag("a"), Row(1), User(name="A"), Right.READ | ~Right.READ))
            Shape.__annotations__, typing.get_type_hints(Tag), show(1), square(2), colorsys
            return "a" in {"a", "b", "c", "d"}, WORD.match("a"), TAGS, STEPS, UNSET, Shape, Options

        ARGUMENTS = ({"a", "b", "c", frozenset("xyz"), Tag("a"), Right.READ}, User(name="a"))
        use = lambda: f(set(), User(name="a"))
    """)


def test_django(workers_agree):
    pytest.importorskip("django")
    workers_agree("""
        import django
        from django.conf import settings
        settings.configure(
            DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
            INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "__main__"],
            RATE=2,
        )
        django.setup()
        from django.contrib.auth.models import User
        from django.db import connection, models, transaction
        from django.utils.functional import SimpleLazyObject, cached_property
        from django.utils.translation import gettext_lazy

        class Published(models.Manager):
            def get_queryset(self): return super().get_queryset().filter(year__gt=0)
        class Author(models.Model):
            class Kind(models.TextChoices):
                POET = "p", gettext_lazy("Poet")
            name = models.CharField(gettext_lazy("name"), max_length=9, choices=Kind.choices)
        class Book(models.Model):
            author = models.ForeignKey(Author, models.CASCADE, related_name="books")
            fans = models.ManyToManyField(Author, related_name="liked")
            year = models.IntegerField(default=1)
            price = models.DecimalField(max_digits=5, decimal_places=2, default=0)
            objects = Published()
            @cached_property
            def age(self): return 2030 - self.year
            class Meta: ordering = ["year"]
        RECENT = Book.objects.filter(models.Q(year__gt=2000) | models.Q(author__name="a"))
        FIRST = SimpleLazyObject(lambda: Book.objects.count())

        @transaction.atomic
        def add(): return Book.objects.create(author=Author.objects.create(name="p"))
        def f():
            add().full_clean(exclude=["author"])
            books = Book.objects.select_related("author").prefetch_related("fans")
            return [b.age for b in books], len(RECENT), str(FIRST), settings.RATE, settings, User
        def use():
            with connection.schema_editor() as editor:
                editor.create_model(Author), editor.create_model(Book)
            f()

        ARGUMENTS = ()
        from django.test import override_settings
        from txcache._keys import FunctionKey
        FunctionKey(f).for_call((), {})
        assert connection.connection is None, "hashing opened the database"
        key = FunctionKey(lambda: settings.RATE)
        before = key.for_call((), {})
        with override_settings(RATE=3):
            assert key.for_call((), {}) != before
        assert key.for_call((), {}) == before
    """)


def test_sqlalchemy_and_jinja(workers_agree):
    pytest.importorskip("sqlalchemy")
    pytest.importorskip("jinja2")
    workers_agree("""
        import jinja2
        import sqlalchemy as sa
        from sqlalchemy import orm

        engine = sa.create_engine("sqlite://")
        Session = orm.sessionmaker(engine)
        class Base(orm.DeclarativeBase): pass
        class Author(Base):
            __tablename__ = "authors"
            id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
            name: orm.Mapped[str | None] = orm.mapped_column(sa.String(9))
            books: orm.Mapped[list["Book"]] = orm.relationship(back_populates="author")
        class Book(Base):
            __tablename__ = "books"
            id = sa.Column(sa.Integer, primary_key=True)
            author_id = sa.Column(sa.ForeignKey("authors.id"))
            author = orm.relationship(Author, back_populates="books")
        class Review(Base):
            __tablename__ = "reviews"
            id = sa.Column(sa.Integer, primary_key=True)
            book_id = sa.Column(sa.ForeignKey("books.id"))
            book = orm.relationship("Book", backref="reviews")
        notes = sa.Table("notes", Base.metadata, sa.Column("text", sa.Text))
        NAMED = sa.select(Author).where(Author.name.in_(["a"]), Author.id > 1).limit(5)
        COUNT, ONE = sa.select(sa.func.count(notes.c.text)), sa.text("SELECT 1")
        pages = jinja2.Environment(loader=jinja2.DictLoader({"a": "{{ n }}"}))
        TITLE = pages.from_string("{{ n|upper }}")

        def f():
            with Session() as session:
                session.add(Review(book=Book(author=Author(name="a"))))
                for query in NAMED, COUNT, ONE, notes.select(), sa.select(Book).join(Book.author):
                    session.execute(query).all()
            return pages.get_template("a").render(n=1), TITLE.render(n="a"), engine.name
        def use():
            Base.metadata.create_all(engine)
            f()
        ARGUMENTS = ()
    """)


@pytest.mark.parametrize(
    ("library", "value"),
    [
        ("sqlalchemy", "sqlalchemy.text('SELECT §')"),
        ("sqlalchemy", "sqlalchemy.select(sqlalchemy.column('a') > §)"),
        ("sqlalchemy", "sqlalchemy.Table('t', sqlalchemy.MetaData(), sqlalchemy.Column('a§'))"),
        ("jinja2", "jinja2.Template('§')"),
        ("jinja2", "jinja2.Environment(loader=jinja2.DictLoader({'a': '§'}))"),
        ("psycopg", "psycopg.sql.SQL('SELECT §')"),
    ],
)
def test_the_content_of_a_library_object_counts(library, value, key_of):
    pytest.importorskip(library)
    source = f"import {library}\nV = {value}\ndef f(x): return V"
    old, again, new = (key_of(source.replace("§", n)) for n in "112")
    assert old == again != new


def test_the_definition_of_a_model_counts(run):
    pytest.importorskip("django")
    pytest.importorskip("sqlalchemy")
    output = run("""
        import django, sqlalchemy as sa
        from django.apps.registry import Apps
        from django.conf import settings
        from django.db import models
        from sqlalchemy import orm
        from txcache._keys import FunctionKey
        settings.configure()
        django.setup()

        DJANGO = '''
        class Options: app_label, apps = "shop", Apps()
        class Far(models.Model): Meta = Options
        class Book(models.Model): Meta = Options; %s
        '''
        SQLALCHEMY = '''
        class Base(orm.DeclarativeBase): pass
        class Far(Base): __tablename__ = "far"; id = sa.Column(sa.Integer, primary_key=True)
        class Book(Base): __tablename__ = "b"; id = sa.Column(sa.Integer, primary_key=True); %s
        '''
        programs = []
        def key(source):
            programs.append(dict(globals()))
            exec(source + "f = lambda: Book()", programs[-1])
            return FunctionKey(programs[-1]["f"]).for_call((), {})
        for source in [
            DJANGO % "a = models.CharField(max_length=§)",
            DJANGO % "a = models.IntegerField(choices=[(1, '§')])",
            DJANGO % "a = models.IntegerField(default=lambda: §)",
            DJANGO % "objects = type('M', (models.Manager,), {'n': lambda self: §})()",
            DJANGO % "a = models.ForeignKey(Far, models.CASCADE); Far.n = §",
            SQLALCHEMY % "a = sa.Column(sa.Numeric(5, §))",
            SQLALCHEMY % "a = orm.column_property(id + §)",
            SQLALCHEMY % "a = orm.relationship('Far'); Far.n = §",
            SQLALCHEMY % "a = orm.relationship('Far', order_by='Far.a§')",
        ]:
            old, again, new = (key(source.replace("§", n)) for n in "112")
            assert old == again != new, source
        print(len(programs))
    """)
    assert output == "27\n"


def install(site, version, result, *, source=None, listed=True):
    """Lay out a distribution as pip would."""
    info = site / f"acme_tools-{version}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: acme-tools\nVersion: {version}\n")
    (info / "RECORD").write_text(f"acme.py,sha256={result},1\n" if listed else "acme.pth,,\n")
    if source:
        (info / "direct_url.json").write_text(json.dumps({source: {}}))
    (site / "acme.py").write_text(f"def g(): return {result}")
    os.utime(site / "acme.py", (0, 0))


@pytest.fixture
def key_with(tmp_path, monkeypatch, load):
    def key_with(*args, touched=False, **kwargs):
        site = tmp_path / str(len(list(tmp_path.iterdir())))
        install(site, *args, **kwargs)
        if touched:
            os.utime(site / "acme.py")
        monkeypatch.syspath_prepend(site)
        try:
            return FunctionKey(load("import acme\nf = lambda: acme.g()").f).for_call((), {})
        finally:
            del sys.modules["acme"]

    return key_with


def test_a_package_counts_by_its_version(key_with):
    assert key_with("1.0", 1) == key_with("1.0", 2) != key_with("1.1", 1)


@pytest.mark.parametrize("how", [{"listed": False}, {"source": "dir_info"}, {"source": "vcs_info"}])
def test_editable_local_and_repository_installs_count_by_content(how, key_with):
    assert key_with("1.0", 1, **how) == key_with("1.0", 1, **how) != key_with("1.0", 2, **how)


def test_a_package_replaced_under_a_running_process_is_not_trusted(key_with):
    assert key_with("1.0", 1, touched=True) != key_with("1.0", 1)


def test_a_decorated_library_function_counts_by_its_code():
    assert "dedent: code" in FunctionKey(textwrap.dedent).trace("").parts


def test_the_first_call_sees_the_module_it_is_about_to_import(tmp_path, monkeypatch, load):
    (tmp_path / "rates.py").write_text("RATE = 3")
    (tmp_path / "rarely.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    app = load(
        "def f(x):\n from rates import RATE\n if x: import rarely; rarely.go()\n return RATE"
    )
    try:
        assert FunctionKey(app.f).trace(0).parts["f: rates.RATE"] == "3"
    finally:
        del sys.modules["rates"]


def test_a_lazily_loaded_module_stays_unloaded(tmp_path, monkeypatch, key_of):
    (tmp_path / "heavy.py").write_text("raise SystemExit('loaded')")
    spec = importlib.util.spec_from_file_location("heavy", tmp_path / "heavy.py")
    spec.loader = importlib.util.LazyLoader(spec.loader)
    monkeypatch.setitem(sys.modules, "heavy", importlib.util.module_from_spec(spec))
    spec.loader.exec_module(sys.modules["heavy"])
    try:
        source = "def f(x):\n if x:\n  import heavy\n  return heavy.N"
        assert key_of(source) == key_of(source)
    finally:
        del sys.modules["heavy"]
