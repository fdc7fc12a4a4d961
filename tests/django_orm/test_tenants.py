"""A tenant that is kept for the running request, and that no argument mentions."""

import threading
from contextvars import ContextVar
from types import SimpleNamespace

import asgiref.local
import pytest
import werkzeug.local
from django.db import models
from django.test.utils import isolate_apps

from txcache._keys import FunctionKey


@pytest.fixture(params=[ContextVar, threading.local, asgiref.local.Local, werkzeug.local.Local])
def tenant(request):
    if request.param is ContextVar:
        variable = ContextVar("tenant")
        return SimpleNamespace(set=variable.set, get=lambda: variable.get())
    local = request.param()
    return SimpleNamespace(set=lambda name: setattr(local, "name", name), get=lambda: local.name)


def assert_keyed_by(set_tenant, function):
    key, keys = FunctionKey(function), []
    for name in ("ann", "bob", "ann"):
        set_tenant(name)
        keys.append(key.for_call((), {}))
    assert keys[0] == keys[2] != keys[1]


def test_in_the_function(tenant):
    assert_keyed_by(tenant.set, tenant.get)


@pytest.mark.parametrize("kind", [asgiref.local.Local, werkzeug.local.Local])
def test_under_a_computed_name(kind):
    local, attribute = kind(), "name"
    key, keys = FunctionKey(lambda: getattr(local, attribute)), set()
    for name in ("ann", "bob"):
        local.name = name
        keys.add(key.for_call((), {}))
    assert len(keys) == 2


@isolate_apps("tests.django_orm.library")
def test_in_the_manager_of_a_related_model(tenant):
    current = tenant.get

    class OfTenant(models.Manager):
        def get_queryset(self):
            return super().get_queryset().filter(tenant=current())

    class Product(models.Model):
        class Meta:
            app_label = "library"

    class Order(models.Model):
        product = models.ForeignKey(Product, models.CASCADE, related_name="orders")
        objects = OfTenant()

        class Meta:
            app_label = "library"

    assert_keyed_by(tenant.set, lambda: Product.objects.get().orders.count())
