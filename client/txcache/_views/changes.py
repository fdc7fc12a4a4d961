"""What one tick changed, row by row. docs/extension.md has the format."""

import struct
from functools import cached_property

from txcache_core import tags

_ROW_KEY = struct.Struct("<II")
_NOT_LISTED = 0xFFFFFFFF


class Changes:
    def __init__(self, number: int, writes: bytes, row_keys: bytes | None) -> None:
        self.number = number
        self.size = 300 + len(writes) + 4 * len(row_keys or b"")
        self._row_keys = row_keys
        self.touched: set[int] = set()
        #: The relations whose definition, or whose rows at large, may have changed.
        self.upset: set[int] = set()
        for tag, columns, _ in tags.unpack(writes):
            relation = tags.relation_of(tag)
            self.touched.add(relation)
            if relation == tags.CATALOG or (tag == tags.wide_tag(relation) and columns == tags.ALL):
                self.upset.add(relation)

    def keys_of(self, relation: int) -> list[bytes] | None:
        """The old and new primary keys of a touched relation's changed rows, if all are known."""
        return self._keys.get(relation)

    @cached_property
    def _keys(self) -> dict[int, list[bytes]]:
        data, at = self._row_keys or b"", 0
        keys: dict[int, list[bytes]] = {}
        not_listed = set()
        while at < len(data):
            if at + _ROW_KEY.size > len(data):
                return {}
            relation, length = _ROW_KEY.unpack_from(data, at)
            at += _ROW_KEY.size
            if length == _NOT_LISTED:
                not_listed.add(relation)
            else:
                keys.setdefault(relation, []).append(data[at : (at := at + length)])
        if at > len(data):
            return {}
        return {relation: each for relation, each in keys.items() if relation not in not_listed}
