"""What a running cacheable call has come to depend on."""

from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from txcache._function import Function
    from txcache._read_only import ReadOnly


class Premise(Protocol):
    """Something beside tags that a value rests on. It is pickled into the entry."""

    async def holds(self, tx: "ReadOnly") -> bool: ...


class Frame:
    """One call. On every way out it passes all it has read to the call around it."""

    __slots__ = (
        "function",
        "key",
        "notes",
        "parent",
        "premises",
        "reads",
        "reason",
        "running_children",
        "skips_cache",
        "tx",
    )

    def __init__(
        self,
        tx: "ReadOnly",
        parent: "Frame | None",
        function: "Function",
        key: bytes,
        skips_cache: bool,
    ) -> None:
        self.tx = tx
        self.parent = parent
        self.function = function
        self.key = key
        #: Whether calls made from this one must run rather than look in the cache.
        self.skips_cache: bool = skips_cache or (parent is not None and parent.skips_cache)
        self.reads: list[bytes] = []
        self.premises: list[Premise] = []
        #: What `explain` shows, as the extension words it.
        self.notes: list[dict[str, Any]] = []
        #: Why the result must not be stored.
        self.reason: str | None = None
        self.running_children: set[Frame] = set()
        if parent:
            parent.running_children.add(self)

    def spoil(self, reason: str) -> None:
        self.reason = self.reason or reason

    def is_computing(self, key: bytes) -> bool:
        frame: Frame | None = self
        while frame and frame.key != key:
            frame = frame.parent
        return frame is not None

    def finish(self) -> None:
        if self.running_children:
            self.spoil("it returned while a cacheable call that it had started was still running")
        if parent := self.parent:
            parent.reads += self.reads
            parent.premises += self.premises
            parent.notes += self.notes
            if self.reason:
                parent.spoil(self.reason)
            parent.running_children.discard(self)


#: A context variable, so that each asyncio task has a stack of its own.
current_frame: ContextVar[Frame | None] = ContextVar("txcache_frame", default=None)
