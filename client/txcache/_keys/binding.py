"""Brings the positional, keyword and default spellings of a call into one order."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from inspect import Parameter
from types import CodeType
from typing import Any

_ANYTHING = (
    Parameter("args", Parameter.VAR_POSITIONAL),
    Parameter("kwargs", Parameter.VAR_KEYWORD),
)
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True, slots=True)
class Binding:
    parameters: tuple[Parameter, ...]
    bind: Callable[..., tuple[Any, ...]]
    """Takes what the function takes, and returns one value per parameter."""
    arity: int
    """So many positional arguments are in order as they come; -1 if none ever are."""


def binding_of(function: Callable[..., Any]) -> Binding:
    """Build a function with the same signature, since `Signature.bind` takes microseconds."""
    parameters = _parameters(function)
    bare = [p.replace(default=Parameter.empty, annotation=Parameter.empty) for p in parameters]
    values = "".join(f"{p.name}, " for p in parameters)
    namespace: dict[str, Any] = {}
    exec(_compile(f"def bind{inspect.Signature(bare)}: return ({values})"), namespace)
    bind = namespace["bind"]
    optional = [p for p in parameters if p.default is not Parameter.empty]
    bind.__defaults__ = tuple(p.default for p in optional if p.kind in _POSITIONAL)
    bind.__kwdefaults__ = {p.name: p.default for p in optional if p.kind not in _POSITIONAL}
    bind.__qualname__ = name_of(function)  # for Python's own message about a bad call
    all_positional = all(p.kind in _POSITIONAL for p in parameters)
    return Binding(parameters, bind, len(parameters) if all_positional else -1)


def name_of(function: object) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__)


def _parameters(function: Callable[..., Any]) -> tuple[Parameter, ...]:
    # A decorator may add, drop or inspect arguments, whatever signature it advertises.
    if hasattr(function, "__signature__"):
        return _ANYTHING
    try:
        return tuple(inspect.signature(function, follow_wrapped=False).parameters.values())
    except ValueError:
        return _ANYTHING


@lru_cache(maxsize=256)
def _compile(source: str) -> CodeType:
    return compile(source, "<txcache binding>", "exec")
