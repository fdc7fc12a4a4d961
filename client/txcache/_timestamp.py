"""Points in the database's history that a later transaction can ask to see."""

import re
import zlib
from dataclasses import dataclass

from txcache._errors import InvalidArgument

_FORMAT = re.compile(r"tx1-([0-9a-f]{1,16})-[0-9a-f]{4}")


@dataclass(frozen=True, slots=True, order=True, repr=False)
class Timestamp:
    """When a transaction ran. Later ones compare greater, and `str()` of one fits a cookie."""

    # A snapshot's position, which unlike a pin number means the same in every era and needs no
    # pincushion to make.
    _position: int

    def __str__(self) -> str:
        digits = f"{self._position:x}"
        return f"tx1-{digits}-{zlib.crc32(digits.encode()) & 0xFFFF:04x}"

    def __repr__(self) -> str:
        return f"<txcache.Timestamp {self}>"


def position_of(after: object) -> int:
    if isinstance(after, Timestamp):
        return after._position
    if isinstance(after, str) and (match := _FORMAT.fullmatch(after.strip())):
        position = int(match[1], 16)
        if str(Timestamp(position)) == match[0]:
            return position
    raise InvalidArgument(
        f"after={after!r:.80} is not a timestamp. Pass a transaction's `timestamp`, or `str()` of"
        " it, unchanged."
    )
