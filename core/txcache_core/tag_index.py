"""Finds the readers that a write hits."""

from collections.abc import Hashable
from typing import Generic, TypeVar

from txcache_core import tags

Reader = TypeVar("Reader", bound=Hashable)

# Measured on CPython 3.11, with the allocator's slack.
_BYTES_PER_TAG = 350
_BYTES_PER_GROUP = 360
_BYTES_PER_READER = 70


class TagIndex(Generic[Reader]):
    """Readers by tag, then by columns and signature.

    The second level lets a write pass over any number of readers of other columns in one step.
    """

    def __init__(self) -> None:
        self.size = 0
        self._groups: dict[int, dict[tuple[int, int], set[Reader]]] = {}

    @staticmethod
    def most_bytes_for(reads: bytes) -> int:
        """What adding a reader costs if it shares no tag with another."""
        records = len(reads) // tags.RECORD_SIZE
        return records * (_BYTES_PER_TAG + _BYTES_PER_GROUP + _BYTES_PER_READER)

    def add(self, reader: Reader, reads: bytes) -> None:
        for tag, used, required in tags.unpack(reads):
            if (groups := self._groups.get(tag)) is None:
                groups = self._groups[tag] = {}
                self.size += _BYTES_PER_TAG
            if (readers := groups.get((used, required))) is None:
                readers = groups[used, required] = set()
                self.size += _BYTES_PER_GROUP
            if reader not in readers:
                readers.add(reader)
                self.size += _BYTES_PER_READER

    def remove(self, reader: Reader, reads: bytes) -> None:
        for tag, used, required in set(tags.unpack(reads)):
            groups = self._groups[tag]
            readers = groups[used, required]
            readers.remove(reader)
            self.size -= _BYTES_PER_READER
            if not readers:
                del groups[used, required]
                self.size -= _BYTES_PER_GROUP
                if not groups:
                    del self._groups[tag]
                    self.size -= _BYTES_PER_TAG

    def hit_by(self, writes: bytes) -> list[Reader]:
        """The readers that `writes` hit, some perhaps more than once."""
        hit: list[Reader] = []
        for tag, changed, present in tags.unpack(writes):
            if groups := self._groups.get(tag):
                for (used, required), readers in groups.items():
                    if tags.hits(changed, present, used, required):
                        hit += readers
        return hit
