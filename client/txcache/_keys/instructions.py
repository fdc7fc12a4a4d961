"""Bytecode with the traces of source layout taken out."""

import dis
from bisect import bisect_left
from types import CodeType
from typing import Any, NamedTuple

JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
VARIABLES = frozenset(dis.haslocal + dis.hasfree)
CONSTANTS = frozenset(dis.hasconst)
NAMES = frozenset(dis.hasname)

# These follow from line breaks, table sizes or the alphabetical order of variables.
_LAYOUT = frozenset({"NOP", "EXTENDED_ARG", "MAKE_CELL", "COPY_FREE_VARS", "NOT_TAKEN"})

# The compiler fuses two instructions only if they are on one line.
_FUSED = {
    "LOAD_FAST_LOAD_FAST": ("LOAD_FAST", "LOAD_FAST"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("LOAD_FAST_BORROW", "LOAD_FAST_BORROW"),
    "STORE_FAST_LOAD_FAST": ("STORE_FAST", "LOAD_FAST"),
    "STORE_FAST_STORE_FAST": ("STORE_FAST", "STORE_FAST"),
}


class Instruction(NamedTuple):
    name: str
    opcode: int
    arg: int | None
    value: Any
    """The constant, the name, or the index of the instruction that a jump leads to."""

    def stack_effect(self, jump: bool) -> int:
        return dis.stack_effect(self.opcode, self.arg, jump=jump)


Handler = tuple[int, int, int, int, bool]


def disassemble(code: CodeType) -> tuple[list[Instruction], list[Handler]]:
    """Return the instructions and the exception table, with indexes in place of offsets."""
    bytecode = dis.Bytecode(code)
    instructions: list[Instruction] = []
    offsets: list[int] = []
    for raw in bytecode:
        if raw.opname in _FUSED:
            for name, variable in zip(_FUSED[raw.opname], raw.argval, strict=True):
                instructions.append(Instruction(name, dis.opmap[name], 0, variable))
                offsets.append(raw.offset)
        elif raw.opname not in _LAYOUT:
            value = code.co_consts[raw.arg or 0] if raw.opcode in CONSTANTS else raw.argval
            instructions.append(Instruction(raw.opname, raw.opcode, raw.arg, value))
            offsets.append(raw.offset)

    def index(offset: int) -> int:
        return bisect_left(offsets, offset)

    for at, instruction in enumerate(instructions):
        if instruction.opcode in JUMPS:
            instructions[at] = instruction._replace(value=index(instruction.value))
        elif instruction.name == "STORE_NAME" and instruction.value == "__firstlineno__":
            instructions[at - 1] = instructions[at - 1]._replace(arg=0, value=0)
        elif type(instruction.value) is CodeType and instruction.value.co_freevars:
            # A nested function's cells are loaded in alphabetical order. Its own instructions
            # already say which they are.
            cells = len(instruction.value.co_freevars)
            placeholder = Instruction("CLOSURE", dis.opmap["PUSH_NULL"], None, None)
            instructions[at - 1 - cells : at - 1] = [placeholder] * cells

    handlers = [
        (index(entry.start), index(entry.end), index(entry.target), entry.depth, entry.lasti)
        for entry in bytecode.exception_entries  # type: ignore[attr-defined]
    ]
    return instructions, handlers
