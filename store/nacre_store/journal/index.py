"""A snapshot's index: the one segment from which all the rest of it is found."""

from datetime import datetime

from nacre_core.format.segment import Segment, parse_header
from nacre_core.wire.documents import Reply
from nacre_core.wire.grants import Hex
from nacre_store.catalog.engine.head import Position

VERSION = 2


class Index(Reply):
    """Version 1 is from before the journal, and has no place in it."""

    version: int
    cluster_id: Hex
    sequence: int
    taken_at: datetime
    object_count: int
    parts: list[Hex]  # fragment 0's header, of each segment in order
    number: int = 0  # of the last entry that it includes
    digest: str = ""
    journal_bytes: int = 0

    @property
    def position(self) -> Position:
        return Position(self.number, bytes.fromhex(self.digest))

    @property
    def segments(self) -> list[Segment]:
        return [parse_header(bytes.fromhex(header))[0] for header in self.parts]
