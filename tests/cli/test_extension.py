"""Building and installing the extension."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from tests.support.installed import pg_config_of
from txcache_cli import extension
from txcache_cli.installation import Installation
from txcache_core.errors import Error


@pytest.fixture
def installation():
    return Installation.from_pg_config(pg_config_of(18))


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A one-line extension, and an empty cache folder."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(extension, "source_directory", lambda: tmp_path)
    source = tmp_path / "tiny.c"
    source.write_text("int answer = 42;\n")
    return source


def pg_config_answering(folder, installation):
    fields = ("version", "bindir", "pkglibdir", "sharedir", "includedir_server")
    answer = "\n".join(str(getattr(installation, field)) for field in fields)
    script = folder / "pg_config"
    script.write_text(f"#!/bin/sh\necho '{answer}'\n")
    script.chmod(0o755)
    return script


def test_concurrent_builds_compile_once(installation, source, caplog):
    with caplog.at_level(logging.INFO), ThreadPoolExecutor(4) as pool:
        (library,) = set(pool.map(extension.build, [installation] * 4))
    assert b"answer" in library.read_bytes()
    assert caplog.text.count("Compiling") == 1


def test_a_change_to_any_input_rebuilds(installation, source, monkeypatch):
    libraries = [extension.build(installation)]
    source.write_text("int answer = 43;\n")
    libraries.append(extension.build(installation))
    source.with_suffix(".h").write_text("")
    libraries.append(extension.build(installation))
    libraries.append(extension.build(replace(installation, version="PostgreSQL 18.99")))
    monkeypatch.setenv("CFLAGS", "-O0")
    libraries.append(extension.build(installation))
    assert len(set(libraries)) == 5


def test_a_failed_build_shows_the_compilers_message_every_time(installation, source):
    source.write_text("#error out of cheese\n")
    for _ in range(2):
        with pytest.raises(Error, match="out of cheese"):
            extension.build(installation)


def test_install_replaces_the_library_without_touching_the_loaded_one(cli, installation, tmp_path):
    library = tmp_path / "txcache.so"
    library.write_bytes(b"old")
    pg_config = pg_config_answering(tmp_path, replace(installation, pkglibdir=tmp_path))
    with library.open("rb") as loaded:
        report = json.loads(cli("install-extension", "--pg-config", pg_config, "--json").stdout)
        assert loaded.read() == b"old"
    assert report["library"] == str(library)
    assert b"_PG_output_plugin_init" in library.read_bytes()
    assert "wal_level = 'logical'" in cli("install-extension", TXCACHE_PG_CONFIG=pg_config).stdout


@pytest.mark.parametrize(
    ("change", "variables", "advice"),
    [
        ({}, {"CC": "no-such-compiler"}, "needs a C compiler"),
        ({"includedir_server": "absent"}, {}, "apt install postgresql-server-dev-18"),
        ({"bindir": "absent"}, {}, "apt install postgresql-18"),
        ({"pkglibdir": "absent"}, {}, "sudo install"),
        ({"version": "PostgreSQL 14.9"}, {}, "needs 15 or later"),
        ({"version": "something else"}, {}, "not a working pg_config"),
        ({}, {"TXCACHE_PG_CONFIG": "absent"}, "Pass --pg-config"),
    ],
)
def test_what_is_missing_is_named(cli, installation, tmp_path, change, variables, advice):
    pg_config = pg_config_answering(
        tmp_path, replace(installation, **{"pkglibdir": tmp_path, **change})
    )
    assert advice in cli.error("install-extension", **{"TXCACHE_PG_CONFIG": pg_config, **variables})
