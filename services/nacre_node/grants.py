"""Admits the holders of grants, to challenges and reads of their own segments and nothing else."""

import contextlib
import threading
from collections.abc import Iterable, Iterator, Mapping

from nacre_core.format.segment import HEADER_BYTES, FormatError, parse_header
from nacre_core.wire.errors import ForbiddenError, UnavailableError
from nacre_core.wire.node import GRANTED_PATHS, FragmentName, Selection
from nacre_core.wire.operations import Identity
from nacre_node.answering import Files
from nacre_node.disk import Disk
from nacre_node.fragment_file import FragmentFile
from nacre_node.receiving import segment_of

# For one call, since each search reads a whole folder.
_SEARCHES_MAX = 8
# One at a time, so that outsiders cannot take the memory or the disk from the owner.
_searching = threading.Lock()


class _UnderKeys:
    """A ticket for a key opens only files that name that key themselves. Others seem absent."""

    def __init__(self, disk: Disk, key_ids: Mapping[FragmentName, bytes]) -> None:
        self._disk = disk
        self._key_ids = key_ids
        self._searches = 0

    @contextlib.contextmanager
    def open(self, name: FragmentName, *, cached: bool = False) -> Iterator[FragmentFile | None]:
        with contextlib.ExitStack() as held:
            file = held.enter_context(self._disk.open(name, cached=cached))
            if file is None and (other := self._other_generation(name)):
                file = held.enter_context(self._disk.open(other, cached=cached))
            is_hidden = file and name in self._key_ids and self._key_ids[name] not in _keys(file)
            yield None if is_hidden else file

    def _other_generation(self, name: FragmentName) -> FragmentName | None:
        """All hold the same bytes, and an outsider has only the owner's word for which is here."""
        self._searches += 1
        if self._searches > _SEARCHES_MAX:
            return None
        with _searching:
            copies = FragmentName.among(self._disk.copies(name.segment_id))
        return max((it for it in copies if it[:2] == name[:2]), default=None)


def _keys(file: FragmentFile) -> Iterator[bytes]:
    for offset in (0, max(file.size - HEADER_BYTES, 0)):
        with contextlib.suppress(FormatError):
            yield parse_header(file.read(offset, HEADER_BYTES))[0].key_ids.grant


class Grants:
    def __init__(self, identity: Identity) -> None:
        self._public_key = bytes.fromhex(identity.public_key)
        self._node_id = bytes.fromhex(identity.node_id)
        # Not kept on disk: a list from before a stop would lack what was revoked meanwhile.
        self.revoked: set[str] | None = None
        self._learning = threading.Lock()

    def learn(self, revoked: Iterable[str]) -> None:
        """Only ever adds, so a late call with an older list undoes nothing."""
        with self._learning:
            self.revoked = (self.revoked or set()) | set(revoked)

    def admit(self, path: str, right: str) -> str:
        """The grant's id."""
        from nacre_core.nodes import rights  # loads cryptography, which most nodes never need

        if path not in GRANTED_PATHS:
            raise ForbiddenError("A grant allows challenges and reads, and nothing else.")
        if self.revoked is None:
            raise UnavailableError("The node has not yet heard which grants are revoked. Retry.")
        return rights.check_right(self._public_key, self._node_id, right, self.revoked)

    def opened(self, disk: Disk, grant_id: str | None, asked: Iterable[Selection]) -> Files:
        """Each needs a ticket: for its grant key, or for its own segment."""
        if grant_id is None:
            return disk
        from nacre_core.nodes import rights

        key_ids = {}
        for each in asked:
            segment = segment_of(name := FragmentName.parse(each.name), each.header)
            if rights.is_ticket(self._public_key, grant_id, segment.key_ids.grant, each.ticket):
                key_ids[name] = segment.key_ids.grant
            elif not rights.is_ticket(self._public_key, grant_id, segment.id, each.ticket):
                raise ForbiddenError(f"Segment {segment.id.hex()} is not in the grant.")
        return _UnderKeys(disk, key_ids)
