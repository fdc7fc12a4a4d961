"""Cache keys: a digest of a function's code, followed by its arguments."""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from txcache_core.errors import Error

__all__ = ["FunctionKey", "KeyTrace", "UnkeyableArgument", "encode_value", "register_key"]

_hooks: dict[type, Callable[[Any], object]] = {}


class UnkeyableArgument(Error, TypeError):
    """A value has no stable form from which to build a key."""


def register_key(cls: type, function: Callable[[Any], object]) -> None:
    _hooks[cls] = function


def encode_value(value: object, name: str) -> bytes:
    if type(value) is object:
        raise UnkeyableArgument(f"{name} has no stable value; define __txcache_key__")
    if hook := _hooks.get(type(value)) or getattr(type(value), "__txcache_key__", None):
        value = (type(value).__qualname__, hook(value))
    return pickle.dumps(value)


@dataclass(frozen=True)
class KeyTrace:
    parts: dict[str, str]

    def diff(self, other: "KeyTrace") -> list[str]:
        return sorted({name for name, _ in self.parts.items() ^ other.parts.items()})


class FunctionKey:
    def __init__(self, function: Callable[..., Any], *, version: str | None = None) -> None:
        self.function = function
        self.version = version
        identity = (function.__qualname__, function.__code__.co_code, version)
        self._digest = hashlib.sha256(repr(identity).encode()).digest()

    def for_call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bytes:
        parts = self.trace(*args, **kwargs).parts
        return repr(parts).encode()

    def trace(self, /, *args: Any, **kwargs: Any) -> KeyTrace:
        bound = inspect.signature(self.function).bind(*args, **kwargs)
        bound.apply_defaults()
        parts = {name: encode_value(value, name).hex() for name, value in bound.arguments.items()}
        return KeyTrace({"<code>": self._digest.hex(), **parts})
