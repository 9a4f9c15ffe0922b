"""Sealing a group (encrypt, code, sign, tag), and opening it again.

A nonce that covered two contents would give the key's hash secret away. So a Sealer tags a group
only once its signatures form a codeword, and rebuilds one only from data blocks that open.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import combinations

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from nacre_core.buffers import Buffer, Writable
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.tags import TagKeys
from nacre_core.field.signature import stored_signer
from nacre_core.format.record import Trailer, block_of, identity
from nacre_core.format.segment import TRAILER_BYTES, Segment
from nacre_core.wire.errors import IntegrityError

_NONCE_BYTES = 12


class Sealer:
    """Works on one segment, from any thread. Each key is derived when first needed."""

    def __init__(self, segment: Segment, master: MasterKey) -> None:
        if segment.key_ids.master != master.id:
            raise IntegrityError(
                f"Segment {segment.id.hex()} was sealed under another master key. "
                "Start the service with the key that wrote it."
            )
        self.segment = segment
        self._geometry = segment.geometry
        self._master = master

    def seal(self, group: int, plaintext: Sequence[Buffer], records: Sequence[memoryview]) -> None:
        """Fills the group's records, in one pass while its blocks are in the cache."""
        sealed_bytes, padding = self.segment.sealed_bytes, bytes(self._geometry.code.overhang_bytes)
        for index, block in enumerate(plaintext):
            target = records[index][:sealed_bytes]
            self._data.encrypt_into(self._nonce(group, index), block, self.segment.id, target)
            records[index][sealed_bytes:-TRAILER_BYTES] = padding
        self._complete(group, records, range(len(records)))

    def open(self, group: int, index: int, block: Buffer, into: Writable | None = None) -> bool:
        """Whether a data block is true. Only if it is does `into` hold its plaintext."""
        if into is None:
            into = bytearray(self._geometry.block_bytes)
        sealed = memoryview(block)[: self.segment.sealed_bytes]
        try:
            self._data.decrypt_into(self._nonce(group, index), sealed, self.segment.id, into)
        except InvalidTag:
            return False
        return True

    def recover(
        self,
        group: int,
        opened: Mapping[int, Buffer],
        parity: Mapping[int, Buffer],
        targets: Mapping[int, Writable | None],
    ) -> dict[int, Buffer] | None:
        """Decodes and opens the data blocks named in `targets`, or returns None.

        `opened` holds data blocks known to be true. `parity` may be wrong: each choice of it is
        tried, and GCM judges the result.
        """
        wanted = list(targets)
        for chosen in combinations(parity, self._geometry.k - len(opened)):
            sources = {**opened, **{index: parity[index] for index in chosen}}
            derived = dict(zip(wanted, self._geometry.code.derive(sources, wanted), strict=True))
            if all(self.open(group, index, derived[index], targets[index]) for index in wanted):
                return dict(derived)
        return None

    def rebuild(
        self, group: int, data: Sequence[Buffer], wanted: Collection[int]
    ) -> dict[int, memoryview]:
        """The `wanted` records as first written, from the group's k sealed data blocks."""
        size = self.segment.record_bytes
        records = [memoryview(bytearray(size)) for _ in range(self._geometry.k + self._geometry.m)]
        for index, block in enumerate(data):
            records[index][: self.segment.sealed_bytes] = block[: self.segment.sealed_bytes]
        # Opened after copying, so that the bytes which get a tag are the bytes that were checked.
        if not all(self.open(group, i, block_of(records[i])) for i in range(self._geometry.k)):
            raise IntegrityError(
                "A rebuilt block does not open, so nothing was written. "
                "Check this machine's memory and processor."
            )
        self._complete(group, records, wanted)
        return {index: records[index] for index in wanted}

    def _complete(self, group: int, records: Sequence[memoryview], tagged: Collection[int]) -> None:
        """Adds parity to records that hold the data blocks, and trailers to those in `tagged`."""
        code = self._geometry.code
        blocks = [block_of(record) for record in records]
        code.encode(blocks[: code.k], blocks[code.k :])
        signatures = stored_signer().sign(blocks)
        if not code.signature_checks(stored_signer().alpha).agree(dict(enumerate(signatures))):
            raise IntegrityError(
                "Freshly computed parity does not match its data, so nothing was stored. "
                "Check this machine's memory and processor."
            )
        for index in tagged:
            block, nonce = blocks[index], identity(self.segment.id, group, index)
            tags = self._tag_keys.tags(nonce, block)
            records[index][-TRAILER_BYTES:] = Trailer(nonce, signatures[index], *tags).pack()

    def _nonce(self, group: int, index: int) -> bytes:
        return self._geometry.block_number(group, index).to_bytes(_NONCE_BYTES)

    @cached_property
    def _data(self) -> AESGCM:
        return AESGCM(self._master.data_key(self.segment.id))

    @cached_property
    def _tag_keys(self) -> TagKeys:
        return TagKeys.of(self._master, self.segment.key_ids)
