"""Answers reads, and challenges from the bytes that are on disk now. It admits what is wrong."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple, Protocol

from nacre_core.buffers import KIB, MIB, Buffer
from nacre_core.field.signature import Signer, stored_signer
from nacre_core.format import proof
from nacre_core.format.record import Trailer, block_of, find_damage, identity_at
from nacre_core.format.segment import (
    HEADER_BYTES,
    TRAILER_BYTES,
    FormatError,
    KeyIds,
    Segment,
    crc_holds,
    parse_header,
)
from nacre_core.wire.names import DamageKind
from nacre_core.wire.node import (
    Answers,
    Challenge,
    FragmentAnswer,
    FragmentName,
    Headers,
    Maps,
    Selection,
    stripes_in,
)
from nacre_node.fragment_file import FragmentFile, Stretch
from nacre_node.receiving import segment_of

# Small enough to stay in the processor's cache between the two signatures.
_STEP_BYTES = MIB
# Less is sent sooner in one call with the reply's head.
_UNCOPIED_BYTES_MIN = 256 * KIB


Selected = tuple[FragmentName, Segment, list[int]]


class Files(Protocol):
    """A node's disk, or the part of it that a grant opens."""

    def open(
        self, name: FragmentName, *, cached: bool = False
    ) -> AbstractContextManager[FragmentFile | None]: ...


class Examined(NamedTuple):
    asked: list[Selected]
    answers: list[FragmentAnswer]
    proofs: dict[KeyIds, bytearray]


def selected(asked: Selection) -> Selected:
    name = FragmentName.parse(asked.name)
    segment = segment_of(name, asked.header)
    return name, segment, stripes_in(asked.ranges, segment.geometry.stripes)


def read(disk: Files, asked: Sequence[Selected], held: ExitStack) -> list[Buffer | Stretch]:
    """The page cache may answer, since the reader checks each block, and it proves nothing."""
    exists, pieces = bytearray(), list[Buffer | Stretch]()
    for name, segment, stripes in asked:
        if len(asked) == 1 and len(stripes) * segment.record_bytes >= _UNCOPIED_BYTES_MIN:
            if file := held.enter_context(disk.open(name, cached=True)):
                runs = segment.runs(name.number, stripes)
                pieces += [file.stretch(segment, name.number, run) for run in runs]
            exists.append(file is not None)
            continue
        with disk.open(name, cached=True) as file:
            exists.append(file is not None)
            if file is not None:
                runs = segment.runs(name.number, stripes)
                pieces += [file.records(segment, name.number, run) for run in runs]
    return [exists, *pieces]


def examine(disk: Files, challenge: Challenge) -> Examined:
    signer, asked = Signer(challenge.alpha), [selected(each) for each in challenge.fragments]
    lengths = proof.lengths(segment for _, segment, _ in asked) if challenge.seed else {}
    proofs = {key_ids: bytearray(length) for key_ids, length in lengths.items()}
    answers = [_answer_one(disk, signer, challenge.seed, proofs, each) for each in asked]
    return Examined(asked, answers, proofs)


def answer(disk: Files, challenge: Challenge) -> bytes:
    _, answers, proofs = examine(disk, challenge)
    text = Answers(fragments=answers).model_dump_json(exclude_defaults=True)
    return b"".join([text.encode(), b"\n", *proofs.values()])


def maps(disk: Files, asked: Sequence[Selected]) -> Maps:
    return Maps(signatures=[_recorded(disk, *each) for each in asked])


def headers(disk: Files, names: Sequence[FragmentName]) -> Headers:
    found = []
    for name in names:
        with disk.open(name) as opened:
            file = opened or FragmentFile(None)
            last = max(file.size - HEADER_BYTES, 0)
            found.append((bytes(file.read(0, HEADER_BYTES)), bytes(file.read(last, HEADER_BYTES))))
    return Headers(headers=found)


def is_sound(file: FragmentFile, segment: Segment, number: int) -> bool:
    """The scrub's check. It goes by stripes, and so finds a block that lies in another's slot."""
    steps = _steps(file, segment, number, range(segment.geometry.stripes))
    is_damaged = any(find_damage(segment, number, run, records) for run, records in steps)
    return not (is_damaged or _file_damage(file, segment, segment.header(number)))


def _steps(
    file: FragmentFile, segment: Segment, number: int, stripes: Iterable[int]
) -> Iterator[tuple[list[int], list[memoryview]]]:
    size = segment.record_bytes
    for run in segment.runs(number, stripes, _STEP_BYTES // size):
        content = memoryview(file.records(segment, number, run))
        yield run, [content[at : at + size] for at in range(0, len(content), size)]


def _answer_one(
    disk: Files, signer: Signer, seed: bytes, proofs: Mapping[KeyIds, bytearray], asked: Selected
) -> FragmentAnswer:
    """Reads each byte once, for its signature, its own check and the proof."""
    name, segment, stripes = asked
    signatures: dict[int, bytes] = {}
    damage: dict[int, DamageKind] = {}
    with disk.open(name) as file:
        if file is None:
            return FragmentAnswer(file_damage="missing")
        factors = proof.coefficients(seed, segment, name.number)
        for run, records in _steps(file, segment, name.number, stripes):
            signatures.update(zip(run, signer.sign(list(map(block_of, records))), strict=True))
            for stripe, kind in find_damage(segment, name.number, run, records).items():
                offset = segment.record_offset(stripe, name.number)
                damage[stripe] = _cause(file, offset, segment.record_bytes, kind)
            if seed:
                sound = {
                    it: record for it, record in zip(run, records, strict=True) if it not in damage
                }
                proof.add(proofs[segment.key_ids], [factors[it] for it in sound], [*sound.values()])
        return FragmentAnswer(
            signatures=b"".join(signatures[stripe] for stripe in stripes),
            file_damage=_file_damage(file, segment, segment.header(name.number)),
            block_damage=damage,
        )


def _recorded(disk: Files, name: FragmentName, segment: Segment, stripes: list[int]) -> bytes:
    signatures = []
    with disk.open(name) as file:
        if file is None or _file_damage(file, segment, segment.header(name.number)):
            return b""
        for stripe in stripes:
            offset = segment.record_offset(stripe, name.number) + segment.coded_bytes
            stored = file.read(offset, TRAILER_BYTES)
            trailer = Trailer.of(stored)
            if not crc_holds(stored) or trailer.identity != identity_at(
                segment, stripe, name.number
            ):
                return b""
            signatures.append(trailer.signature)
    turn = min(segment.geometry.rotations * segment.geometry.depth, len(signatures))
    return b"".join(
        stored_signer().joined(signatures[at::turn], segment.coded_bytes) for at in range(turn)
    )


def _cause(file: FragmentFile, offset: int, length: int, otherwise: DamageKind) -> DamageKind:
    if not file.readable or file.hit_bad_sector(offset, length):
        return "unreadable"
    return "truncated" if offset + length > file.size else otherwise


def _file_damage(file: FragmentFile, segment: Segment, header: bytes) -> DamageKind | None:
    mangled: DamageKind = "truncated" if file.size < segment.fragment_bytes else "corrupt"
    for offset in (0, segment.fragment_bytes - HEADER_BYTES):
        found = file.header(offset)
        if found != header:
            kind = "misdirected" if _is_header(found) else mangled
            return _cause(file, offset, HEADER_BYTES, kind)
    return None if file.size == segment.fragment_bytes else mangled


def _is_header(found: Buffer) -> bool:
    try:
        parse_header(found)
    except FormatError:
        return False
    return True
