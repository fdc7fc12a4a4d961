"""The digest of one code object, free of positions, docstrings and local variable names."""

import inspect
from collections.abc import Mapping
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from .forms import Form, digest_of, serialize
from .instructions import CONSTANTS, JUMPS, NAMES, VARIABLES, Instruction, disassemble
from .references import Aliases, Reference, find_attributes_read, find_imports, find_references

_BEHAVIOUR_FLAGS = (
    inspect.CO_VARARGS
    | inspect.CO_VARKEYWORDS
    | inspect.CO_GENERATOR
    | inspect.CO_COROUTINE
    | inspect.CO_ITERABLE_COROUTINE
    | inspect.CO_ASYNC_GENERATOR
)
_SEES_VARIABLE_NAMES = frozenset({"locals", "vars", "eval", "exec", "dir", "f_locals"})


class Import(NamedTuple):
    module: str
    names: tuple[str, ...] | None
    level: int


class Code(NamedTuple):
    digest: bytes
    parameters: tuple[str, ...]
    references: tuple[Reference, ...]
    """Uses of globals, closure cells and imports, by nested functions too."""
    receiver_uses: tuple[Reference, ...] | None
    """Uses of the first parameter, or None if the code reaches it by other means."""
    attributes_read: frozenset[str]
    """The attribute names that it loads, from any object, other than to write to them."""
    certain_imports: tuple[Import, ...]
    """The imports that come before the first branch."""


@lru_cache(maxsize=8192)
def analyse(code: CodeType) -> Code:
    aliases = {name: [Reference("cell", name)] for name in code.co_freevars}
    if code.co_argcount:
        aliases[code.co_varnames[0]] = [Reference("receiver", code.co_varnames[0])]
    scanner = _Scanner()
    digest, instructions = scanner.scan(code, aliases, {})
    references = dict.fromkeys(scanner.references)
    if "__class__" in code.co_freevars:  # super() reads the cell without loading it
        references[Reference("cell", "__class__")] = None
    hidden = not code.co_argcount or scanner.uses_frame
    return Code(
        digest,
        _parameters(code),
        tuple(r for r in references if r.scope != "receiver"),
        None if hidden else tuple(r for r in references if r.scope == "receiver"),
        frozenset(scanner.attributes_read),
        _certain_imports(instructions),
    )


class _Scanner:
    """Hashes a function together with the functions nested in it."""

    def __init__(self) -> None:
        self.references: list[Reference] = []
        self.attributes_read: set[str] = set()
        self.uses_frame = False
        self._numbers: dict[tuple[int, str], int] = {}
        self._scopes = 0

    def scan(
        self, code: CodeType, inherited: Aliases, owners: Mapping[str, int]
    ) -> tuple[bytes, list[Instruction]]:
        """Hash `code`. `owners` gives the enclosing scope that each free variable belongs to."""
        scope = self._scopes = self._scopes + 1
        instructions, handlers = disassemble(code)
        aliases = self._with_imports(instructions, inherited)
        self.references += find_references(instructions, aliases)
        self.attributes_read.update(find_attributes_read(instructions))

        def number(variable: str) -> int:
            owner = owners.get(variable, scope)
            return self._numbers.setdefault((owner, variable), len(self._numbers))

        def operand(instruction: Instruction) -> Form:
            opcode, value = instruction.opcode, instruction.value
            if opcode in VARIABLES:
                return number(value)
            if opcode in NAMES:  # the stack effect stands for the flags packed beside the name
                return value, instruction.stack_effect(jump=False)
            if opcode in JUMPS:
                return int(value)
            if opcode not in CONSTANTS:
                return instruction.arg
            if type(value) is not CodeType:
                return repr(value) if type(value) is slice else serialize(value)
            free = value.co_freevars
            nested, _ = self.scan(
                value,
                {name: aliases[name] for name in free if name in aliases},
                {name: owners.get(name, scope) for name in free},
            )
            return nested, _parameters(value)

        parameters = [number(name) for name in _parameters(code)]
        body = [(instruction.name, operand(instruction)) for instruction in instructions]
        names: Form = None
        if not _SEES_VARIABLE_NAMES.isdisjoint(code.co_names):
            names = code.co_varnames, code.co_cellvars, code.co_freevars
            self.references += [root for roots in aliases.values() for root in roots]
        self.uses_frame |= "super" in code.co_names
        shape = code.co_argcount, code.co_posonlyargcount, code.co_flags & _BEHAVIOUR_FLAGS
        return digest_of((shape, parameters, body, handlers, names)), instructions

    def _with_imports(self, instructions: list[Instruction], inherited: Aliases) -> Aliases:
        aliases = {name: list(roots) for name, roots in inherited.items()}
        for variable, imported in find_imports(instructions):
            if variable is None:
                self.references.append(imported)
            else:
                aliases.setdefault(variable, []).append(imported)
        return aliases


def _parameters(code: CodeType) -> tuple[str, ...]:
    starred = (code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)).bit_count()
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + starred]


def _certain_imports(instructions: list[Instruction]) -> tuple[Import, ...]:
    imports = []
    for at, instruction in enumerate(instructions):
        if instruction.opcode in JUMPS or instruction.name.startswith(("RETURN_V", "RAISE")):
            break
        if instruction.name == "IMPORT_NAME":
            level, names = instructions[at - 2].value, instructions[at - 1].value
            imports.append(Import(instruction.value, names, level))
    return tuple(imports)
