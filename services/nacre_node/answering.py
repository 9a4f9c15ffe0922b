"""Answers a challenge from the bytes that are on disk now, and admits what is wrong with them."""

from nacre_core.buffers import KIB
from nacre_core.field.signature import Signer
from nacre_core.format.record import block_of, find_damage
from nacre_core.format.segment import HEADER_BYTES, FormatError, Segment, parse_header
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import DamageKind
from nacre_core.wire.node import Answers, Challenge, FragmentAnswer, FragmentChallenge, FragmentName
from nacre_node.disk import Disk, FragmentFile
from nacre_node.receiving import segment_of

# Small enough to stay in the processor's cache between the two signatures.
_STEP_BYTES = 256 * KIB


def answer(disk: Disk, challenge: Challenge) -> Answers:
    signer = Signer(challenge.alpha)
    return Answers(fragments=[_answer_one(disk, signer, asked) for asked in challenge.fragments])


def _answer_one(disk: Disk, signer: Signer, asked: FragmentChallenge) -> FragmentAnswer:
    name = FragmentName.parse(asked.name)
    segment = segment_of(name, asked.header)
    groups = _groups(segment, asked)
    size = segment.record_bytes
    signatures: dict[int, bytes] = {}
    damage: dict[int, DamageKind] = {}
    with disk.open(name) as file:
        if file is None:
            return FragmentAnswer(file_damage="missing")
        for run in segment.runs(name.number, groups, _STEP_BYTES // size):
            start = segment.record_offset(run[0], name.number)
            content = memoryview(file.read(start, len(run) * size))
            records = [content[at : at + size] for at in range(0, len(content), size)]
            signatures.update(zip(run, signer.sign(list(map(block_of, records))), strict=True))
            for group, kind in find_damage(segment, name.number, run, records).items():
                damage[group] = _cause(file, segment.record_offset(group, name.number), size, kind)
        return FragmentAnswer(
            signatures=b"".join(signatures[group] for group in groups),
            file_damage=_file_damage(file, segment, asked.header),
            block_damage=damage,
        )


def _groups(segment: Segment, asked: FragmentChallenge) -> list[int]:
    groups: list[int] = []
    for first, count in asked.ranges:
        if (groups and first <= groups[-1]) or first + count > segment.geometry.groups:
            raise InvalidRequestError(f"The ranges for {asked.name} overlap or leave the fragment.")
        groups += range(first, first + count)
    return groups


def _cause(file: FragmentFile, offset: int, length: int, otherwise: DamageKind) -> DamageKind:
    if not file.readable or file.hit_bad_sector(offset, length):
        return "unreadable"
    return "truncated" if offset + length > file.size else otherwise


def _file_damage(file: FragmentFile, segment: Segment, header: bytes) -> DamageKind | None:
    for offset in (0, segment.fragment_bytes - HEADER_BYTES):
        found = file.read(offset, HEADER_BYTES)
        if found != header:
            return _cause(file, offset, HEADER_BYTES, _kind_of_header(found))
    if file.size != segment.fragment_bytes:
        return "truncated" if file.size < segment.fragment_bytes else "corrupt"
    return None


def _kind_of_header(wrong_header: bytes) -> DamageKind:
    try:
        parse_header(wrong_header)
    except FormatError:
        return "corrupt"
    return "misdirected"
