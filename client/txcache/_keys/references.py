"""What a piece of code reaches outside itself, and whether it reads it or only writes to it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from .instructions import JUMPS, VARIABLES, Instruction


class Item(NamedTuple):
    """A constant subscript, as in `CONFIG["limit"]`."""

    key: str


Step = str | Item
Path = tuple[Step, ...]


class Reference(NamedTuple):
    """A name and the attributes and items taken from it, as in `config.LIMITS["page"]`."""

    scope: Literal["global", "cell", "receiver", "import"]
    name: str
    path: Path = ()
    written: Path | None = None
    """The path to the target in `calls += 1` or `calls.append(x)`, whose value is not used."""

    def __str__(self) -> str:
        steps = (f"[{s.key!r}]" if isinstance(s, Item) else f".{s}" for s in self.path)
        return self.name + "".join(steps)


Aliases = Mapping[str, Sequence[Reference]]
"""What the variables of a function may stand for."""

_GLOBAL_LOADS = frozenset({"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"})
_ATTRIBUTE_LOADS = frozenset({"LOAD_ATTR", "LOAD_METHOD"})
_CALLS = frozenset({"PRECALL", "CALL"})
_TAKEN_JUMPS = frozenset({"JUMP_FORWARD", "FOR_ITER", "SEND"})
_WRITING_METHODS = frozenset({"add", "append", "appendleft", "extend", "insert", "update"})
_LONGEST_STATEMENT = 100


def find_imports(code: Sequence[Instruction]) -> Iterator[tuple[str | None, Reference]]:
    """Yield what each import binds, with its local variable if it has one."""
    for at, instruction in enumerate(code):
        if instruction.name != "IMPORT_NAME":
            continue
        level, names = code[at - 2].value, code[at - 1].value
        # `import a.b` leaves `a` on the stack, and `from a.b import c` leaves `a.b`.
        module = "." * level + instruction.value if names else instruction.value.partition(".")[0]
        remaining = len(names) if names else 1
        path: Path = ()
        for following in code[at + 1 :]:
            if following.name == "IMPORT_FROM":
                path += (following.value,)
            elif following.name.startswith("STORE_"):
                variable = following.value if following.opcode in VARIABLES else None
                yield variable, Reference("import", module, path)
                path = ()
                remaining -= 1
                if not remaining:
                    break


def find_references(code: Sequence[Instruction], aliases: Aliases) -> Iterator[Reference]:
    """Yield the uses of globals and of the variables in `aliases`, in order."""
    for at, instruction in enumerate(code):
        if instruction.name in _GLOBAL_LOADS:
            roots: Sequence[Reference] = [Reference("global", instruction.value)]
        elif instruction.opcode in VARIABLES and instruction.name.startswith("LOAD_"):
            roots = aliases.get(instruction.value, ())
        else:
            continue
        if roots:
            path, written = _use(code, at)
            for root in roots:
                target = None if written is None else root.path + written
                yield root._replace(path=root.path + path, written=target)


def find_attributes_read(code: Sequence[Instruction]) -> Iterator[str]:
    """Yield attribute names, and strings that may be such, except in `x.a += 1`, `x.a.append`."""
    for at, instruction in enumerate(code):
        if instruction.name in _ATTRIBUTE_LOADS:
            following = code[at + 1]
            copied = code[at - 1].name == "COPY"
            augmented = copied and code[_consumer(code, at - 1)[0]].name == "STORE_ATTR"
            written = following.name in _ATTRIBUTE_LOADS and following.value in _WRITING_METHODS
            if not augmented and not written:
                yield instruction.value
        elif _is_string(instruction):
            yield instruction.value


def _use(code: Sequence[Instruction], load: int) -> tuple[Path, Path | None]:
    """Return the path taken from a loaded variable, and the path that is only written to."""
    path, after = _path(code, load)
    if path and path[-1] in _WRITING_METHODS:
        return path, path[:-1]
    if (written := _written_path(code, load)) is not None:
        return written, written
    if _feeds_itself(code, load, path):
        return path, (path[:-1] if path[-1:] == ("get",) else path)
    if _is_constant_getattr(code, load, after):
        return (*path, code[after].value), None
    return path, None


def _path(code: Sequence[Instruction], load: int) -> tuple[Path, int]:
    """Return the steps that follow a load, and the index of the instruction after them."""
    path: list[Step] = []
    at = load + 1
    while True:
        if code[at].name in _ATTRIBUTE_LOADS:
            path.append(code[at].value)
            at += 1
        elif _is_string(code[at]) and code[at + 1].name == "BINARY_SUBSCR":
            path.append(Item(code[at].value))
            at += 2
        else:
            return tuple(path), at


def _consumer(code: Sequence[Instruction], load: int) -> tuple[int, int]:
    """Find the instruction that takes a loaded value, or what became of it, off the stack.

    Also returns how many older values it takes with it.
    """
    at, depth = load, 0
    for _ in range(_LONGEST_STATEMENT):
        jump = code[at].opcode in JUMPS and code[at].name in _TAKEN_JUMPS
        depth += code[at].stack_effect(jump)
        if depth <= 0:
            return at, -depth
        at = code[at].value if jump else at + 1
        if at == len(code):
            break
    return load, 0


def _written_path(code: Sequence[Instruction], load: int) -> Path | None:
    """Return the target's path in `x.a = v`, `x.a += v`, `x[k] = v` and `x[k] += v`."""
    path, after = _path(code, load)
    store, older = _consumer(code, load)
    augmented = code[store - 1].name == "SWAP"
    # A plain assignment has its value below the target; an augmented one has nothing there.
    if older != (0 if augmented else 1):
        return None
    if code[store].name == "STORE_SUBSCR":
        return path
    if code[store].name == "STORE_ATTR" and (store == after or code[after].name == "COPY"):
        return (*path, code[store].value)
    return None


def _feeds_itself(code: Sequence[Instruction], load: int, path: Path) -> bool:
    """Recognise the read in `n += 1`, `x.n = x.n + 1` and `x[k] = x.get(k, 0) + 1`."""
    store, older = _consumer(code, load)
    statement = code[load:store]
    if older or any(instruction.name in ("COPY", "SWAP") for instruction in statement):
        return False
    if code[store].name in ("STORE_GLOBAL", "STORE_DEREF"):
        return code[store].value == code[load].value and code[store - 1].name == "BINARY_OP"
    for target in range(load + 1, store):
        if code[target] == code[load] and _consumer(code, target)[0] == store:
            written = _written_path(code, target)
            return written is not None and path in (written, (*written, "get"), _item(code, store))
    return False


def _item(code: Sequence[Instruction], store: int) -> Path | None:
    """Return the path of `x["n"] = ...`."""
    key, container = code[store - 1], code[store - 2]
    direct = container.name not in _ATTRIBUTE_LOADS and container.name.startswith("LOAD_")
    return (Item(key.value),) if direct and _is_string(key) else None


def _is_constant_getattr(code: Sequence[Instruction], load: int, after: int) -> bool:
    """Recognise `hasattr(x, "name")` and `getattr(x, "name", simple_default)`."""
    callee = code[load - 1]
    is_getattr = callee.name == "LOAD_GLOBAL" and callee.value in ("getattr", "hasattr")
    if not is_getattr or not _is_string(code[after]):
        return False
    return any(
        instruction.name in _CALLS and instruction.arg == count
        for count, instruction in enumerate(code[after + 1 : after + 3], start=2)
    )


def _is_string(instruction: Instruction) -> bool:
    return instruction.name == "LOAD_CONST" and type(instruction.value) is str
