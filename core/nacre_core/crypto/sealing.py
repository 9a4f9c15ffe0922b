"""Sealing a group (encrypt, code, sign, tag), and opening it again.

A nonce that covered two contents would give the key's hash secret away. So a Sealer tags a group
only once its signatures form a codeword, and rebuilds one only from data blocks that open.

The kernel does whole runs of this in one call. The Python here is what it is tested against, and
takes its place where there is no kernel, no libcrypto, or a code that it lacks.
"""

import hashlib
from array import array
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import combinations

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from nacre_core.buffers import Buffer, Rope, Writable
from nacre_core.coding.geometry import Geometry
from nacre_core.coding.matrix_codes import MatrixCode
from nacre_core.crypto.keys import KEY_BYTES, MasterKey
from nacre_core.crypto.tags import TagKeys
from nacre_core.field import kernel
from nacre_core.field.signature import stored_signer
from nacre_core.format.record import Trailer, block_of, identity
from nacre_core.format.segment import HEADER_BYTES, TRAILER_BYTES, KeyIds, Segment
from nacre_core.wire.errors import IntegrityError, SetupError

_NONCE_BYTES = 12
_NO_CODEWORD = (
    "Freshly computed parity does not match its data, so nothing was stored. "
    "Check this machine's memory and processor."
)


class Sealer:
    """Works on one segment, from any thread. Each key is derived when first needed."""

    def __init__(self, segment: Segment, master: MasterKey, *, in_python: bool = False) -> None:
        if segment.key_ids.master != master.id:
            raise IntegrityError(
                f"Segment {segment.id.hex()} was sealed under another master key. "
                "Start the service with the key that wrote it."
            )
        self.segment = segment
        self._geometry = segment.geometry
        self._master = master
        self._cipher = None if in_python else kernel.active().cipher

    def empty_files(self) -> list[memoryview]:
        """Between header and footer, each is fit to be sent only once every group is sealed."""
        segment, allocate = self.segment, kernel.active().allocate
        files = [memoryview(allocate(segment.fragment_bytes)) for _ in range(self._geometry.n)]
        for index, file in enumerate(files):
            file[:HEADER_BYTES] = file[-HEADER_BYTES:] = segment.header(index)
        return files

    def sealed(self, plaintext: Rope) -> list[memoryview]:
        """The segment's fragment files."""
        self.seal(plaintext, files := self.empty_files(), range(self._geometry.groups))
        return files

    def seal(self, plaintext: Rope, files: Sequence[memoryview], groups: Iterable[int]) -> None:
        """Fills each group's records, in one pass while its blocks are in the cache."""
        shape, code = self._geometry, self._geometry.code
        if self._cipher is None or not isinstance(code, MatrixCode):
            for group in groups:
                self._seal_group(plaintext, files, group)
            return
        keys, rows = self._data_key + self._tag_keys.joined, _plan(shape, self.segment.record_bytes)
        coding = code.parity_matrix, shape.k, shape.block_bytes
        plan, tables = b"".join([rows[group] for group in groups]), stored_signer().tables
        if not self._cipher.seal(
            *tables, keys, self.segment.id, *coding, plan, [*plaintext], files
        ):
            raise IntegrityError(_NO_CODEWORD)

    def open(self, group: int, index: int, block: Buffer, into: Writable | None = None) -> bool:
        """Whether a data block is true. Only if it is does `into` hold its plaintext."""
        return bool(self.open_all([self._geometry.block_number(group, index)], [block], [into])[0])

    def open_all(
        self, numbers: Sequence[int], blocks: Sequence[Buffer], into: Sequence[Writable | None]
    ) -> Sequence[int]:
        """Like `open`, for blocks that are named by their numbers in the plaintext."""
        size = self._geometry.block_bytes
        targets = [kernel.active().allocate(size) if it is None else it for it in into]
        if self._cipher is None:
            return list(map(self._open_block, numbers, blocks, targets))
        packed = array("I", numbers).tobytes()
        return self._cipher.open(self._data_key, self.segment.id, size, packed, blocks, targets)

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

    def _seal_group(self, plaintext: Rope, files: Sequence[memoryview], group: int) -> None:
        segment, shape = self.segment, self._geometry
        records = [
            files[number][segment.record_offset(stripe, number) :][: segment.record_bytes]
            for stripe, number in (shape.place(group, it) for it in range(shape.k + shape.m))
        ]
        for index, record in enumerate(records[: shape.k]):
            number = shape.block_number(group, index)
            block = plaintext.view(number * shape.block_bytes, shape.block_bytes)
            nonce, target = number.to_bytes(_NONCE_BYTES), record[: segment.sealed_bytes]
            self._data.encrypt_into(nonce, block, segment.id, target)
            record[segment.sealed_bytes : -TRAILER_BYTES] = bytes(shape.code.overhang_bytes)
        self._complete(group, records, range(len(records)))

    def _open_block(self, number: int, block: Buffer, into: Writable) -> bool:
        sealed = memoryview(block)[: self.segment.sealed_bytes]
        try:
            self._data.decrypt_into(number.to_bytes(_NONCE_BYTES), sealed, self.segment.id, into)
        except InvalidTag:
            return False
        return True

    def _complete(self, group: int, records: Sequence[memoryview], tagged: Collection[int]) -> None:
        """Adds parity to records that hold the data blocks, and trailers to those in `tagged`."""
        code = self._geometry.code
        blocks = [block_of(record) for record in records]
        code.encode(blocks[: code.k], blocks[code.k :])
        signatures = stored_signer().sign(blocks)
        if not code.signature_checks(stored_signer().alpha).agree(dict(enumerate(signatures))):
            raise IntegrityError(_NO_CODEWORD)
        for index in tagged:
            block, nonce = blocks[index], identity(self.segment.id, group, index)
            tags = self._tag_keys.tags(nonce, block)
            records[index][-TRAILER_BYTES:] = Trailer(nonce, signatures[index], *tags).pack()

    @property
    def _data_key(self) -> bytes:
        return self._master.data_key(self.segment.id)

    @cached_property
    def _data(self) -> AESGCM:
        return AESGCM(self._data_key)

    @cached_property
    def _tag_keys(self) -> TagKeys:
        return TagKeys.of(self._master, self.segment.key_ids)


@lru_cache(maxsize=64)
def _plan(shape: Geometry, record_bytes: int) -> list[bytes]:
    """For the kernel: each group's number, its data blocks', and its records' files and offsets."""
    rows = []
    for group in range(shape.groups):
        row = [group, *(shape.block_number(group, index) for index in range(shape.k))]
        for index in range(shape.k + shape.m):
            stripe, number = shape.place(group, index)
            row += number, HEADER_BYTES + shape.slot(stripe, number) * record_bytes
        rows.append(array("I", row).tobytes())
    return rows


def require_sound_kernel() -> None:
    """A miscompiled one could write what nothing else opens, or open what is wrong."""
    master, noise = MasterKey(bytes(KEY_BYTES)), hashlib.shake_128(b"self-test").digest(1800)
    shape, key_ids = Geometry(3, 2, 2, 304), KeyIds(master.id, b"audit id", b"grant id")
    segment, plaintext = Segment(noise[:16], len(noise), shape, key_ids), Rope([noise])
    sealer, opened = Sealer(segment, master), bytearray(shape.block_bytes)
    files = sealer.sealed(plaintext)
    block = files[0][segment.record_offset(0, 0) :]
    if not (
        files == Sealer(segment, master, in_python=True).sealed(plaintext)
        and not sealer.open(1, 0, block)
        and sealer.open(0, 0, block, opened)
        and noise.startswith(opened)
    ):
        raise SetupError(
            "The kernel's cipher failed its self-test, so it must not touch data. "
            "Reinstall Nacre, or set NACRE_KERNEL=numpy to run slowly without it."
        )
