"""What went into a key, in a shape that people can read and compare."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from .fingerprint import Part
from .forms import Form, digest_of


@dataclass(frozen=True)
class KeyTrace:
    """The ingredients of one key, by name.

    Numbers are shown as they are. Other values appear as digests, since they may be secrets.
    """

    parts: Mapping[str, str]

    def __str__(self) -> str:
        return "\n".join(f"{name} = {value}" for name, value in self.parts.items())

    def diff(self, other: "KeyTrace") -> str:
        """Return one line for each ingredient that differs, or "" if none does."""
        pairs = (
            (name, self.parts.get(name, "(absent)"), other.parts.get(name, "(absent)"))
            for name in {**self.parts, **other.parts}
        )
        return "\n".join(f"{name}: {old} -> {new}" for name, old, new in pairs if old != new)

    def to_json(self) -> str:
        return json.dumps(dict(self.parts), indent=1)

    @classmethod
    def from_json(cls, text: str) -> Self:
        parts = json.loads(text)
        if not isinstance(parts, dict) or not all(isinstance(v, str) for v in parts.values()):
            raise ValueError("not a key trace: expected the output of KeyTrace.to_json()")
        return cls(parts)


def trace_of(parts: Iterable[Part]) -> KeyTrace:
    shown: dict[str, str] = {}
    for name, form, notes in parts:
        while name in shown:  # a global called "code", say
            name += "'"
        shown[name] = _show(form) + (f" ({'; '.join(notes)})" if notes else "")
    return KeyTrace(shown)


def _show(form: Form) -> str:
    match form:
        case None | float() | complex():
            return repr(form)
        case int() if form.bit_length() <= 64:
            return repr(form)
        case ("see" | "library" | "name", str(name)):
            return name
        case ("named" | "at", _, inner):
            return _show(inner)
        case ("undefined" | "written, never read" as remark,):
            return f"({remark})"
    return "#" + digest_of(form).hex()[:12]
