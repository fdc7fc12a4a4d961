"""The common shape of everything that goes into a key.

A form is an atom, or a tuple or list of forms. Every value that is not an atom becomes a tuple
that starts with its type, so different values have different forms.
"""

import hashlib
import marshal
from typing import Any

Form = object

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})

# Later versions record which objects are shared or interned, so equal values could differ.
MARSHAL_VERSION = 2


def serialize(form: Any) -> bytes:
    return marshal.dumps(form, MARSHAL_VERSION)


def digest_of(form: Form) -> bytes:
    return hashlib.sha256(serialize(form)).digest()
