import functools
import os
import subprocess
import sys
import textwrap
import types

import pytest

from txcache._keys import FunctionKey


def cacheable(function=None, *, version=None):
    """Wrap a function as the client does, with a dictionary for a cache."""
    if function is None:
        return functools.partial(cacheable, version=version)
    key, results = FunctionKey(function, version=version), {}

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        before = key.for_call(args, kwargs)
        if before in results:
            return results[before]
        result = function(*args, **kwargs)
        if key.for_call(args, kwargs) == before:
            results[before] = result
        return result

    wrapper.__txcache_function__ = key
    return wrapper


_programs = []  # kept alive, so that two programs never have the same address


@pytest.fixture
def load(monkeypatch):
    """Run source text as a new application module."""

    def load(source, name="app"):
        module = types.ModuleType(name)
        module.cacheable = cacheable
        monkeypatch.setitem(sys.modules, name, module)
        exec(compile(textwrap.dedent(source), f"{name}.py", "exec"), vars(module))
        _programs.append(module)
        return module

    return load


@pytest.fixture
def key_of(load):
    """Return the key of `f(1)` in a program."""
    return lambda source, name="app": FunctionKey(load(source, name).f).for_call((1,), {})


@pytest.fixture
def run(tmp_path):
    """Run source text in a new process, with a hash seed, and return what it prints."""

    def run(source, *arguments, seed=0):
        script = tmp_path / "main.py"
        script.write_text(textwrap.dedent(source))
        done = subprocess.run(
            [sys.executable, script, *arguments],
            env={**os.environ, "PYTHONHASHSEED": str(seed)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
