"""One contender's Django process: a single client, which does one operation after another."""

import os
import time
from collections import Counter
from itertools import islice
from typing import Any, NamedTuple

import django
import psycopg
from django.conf import settings
from django.core.management import call_command
from psycopg.conninfo import conninfo_to_dict

from bench.django_caches.contenders import CONTENDERS
from bench.django_caches.oracle import Oracle
from bench.django_caches.workload import Operation, Workload

_OUTSIDE = {
    "price": "UPDATE shop_product SET price = %s WHERE id = %s",
    "review": "INSERT INTO shop_review (stars, product_id) VALUES (%s, %s)",
}


class Round(NamedTuple):
    #: Django's own operations. Outside writes are neither counted nor timed.
    operations: int
    seconds: float
    cpu_seconds: float
    verdicts: Counter[str]


class Client:
    def __init__(
        self, name: str, schema: str, dsn: str, redis: str, env: dict[str, str], workload: Workload
    ) -> None:
        os.environ.update(env)
        contender = CONTENDERS[name]
        params: dict[str, Any] = conninfo_to_dict(dsn, options=f"-c search_path={schema}")
        self._outside = psycopg.connect(autocommit=True, **params)
        self._outside.execute(f"CREATE SCHEMA {schema}")
        engine = "txcache.django" if contender.is_txcache else "django.db.backends.postgresql"
        database = {"ENGINE": engine, "NAME": params.pop("dbname"), "OPTIONS": params}
        settings.configure(
            DATABASES={"default": database},
            INSTALLED_APPS=[*contender.apps, "bench.django_caches.shop"],
            DEFAULT_AUTO_FIELD="django.db.models.AutoField",
            **contender.settings(redis),
        )
        django.setup()
        from bench.django_caches.shop import pages

        call_command("migrate", run_syncdb=True, verbosity=0)
        pages.fill(workload)
        if contender.is_txcache:
            self._outside.execute("ALTER TABLE shop_product REPLICA IDENTITY FULL")
        self._outside.execute("ANALYZE shop_category, shop_product, shop_review")

        product, category = contender.wrap(pages.product_page, pages.category_page)
        self._reads = {"product": product, "category": category}
        self._writes = {"price": pages.set_price, "review": pages.add_review}
        self._operations = workload.operations()
        self._oracle = Oracle(workload)

    def run(self, count: int) -> Round:
        operations = list(islice(self._operations, count))
        log = []
        seconds, cpu_began = 0.0, time.process_time()
        for operation in operations:
            began = time.perf_counter()
            answer = self._do(operation)
            ended = time.perf_counter()
            seconds += 0 if operation.outside else ended - began
            log.append((operation, began, ended, answer))
        cpu_seconds = time.process_time() - cpu_began

        verdicts: Counter[str] = Counter()
        for operation, began, ended, answer in log:
            if operation.is_read:
                verdicts[self._oracle.judge(operation, began, answer)] += 1
            else:
                self._oracle.wrote(operation, ended)
        return Round(sum(not each.outside for each in operations), seconds, cpu_seconds, verdicts)

    def _do(self, operation: Operation) -> object:
        if operation.is_read:
            return self._reads[operation.kind](operation.key)
        if operation.outside:
            return self._outside.execute(_OUTSIDE[operation.kind], (operation.value, operation.key))
        return self._writes[operation.kind](operation.key, operation.value)
