"""A snapshot's index: the one segment from which all the rest of it is found."""

from datetime import datetime

from nacre_core.wire.api import Reply
from nacre_core.wire.grants import Hex


class Index(Reply):
    version: int = 1
    cluster_id: Hex
    sequence: int
    taken_at: datetime
    object_count: int
    parts: list[Hex]  # fragment 0's header, of each segment in order
