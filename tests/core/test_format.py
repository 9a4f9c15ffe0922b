import hashlib

import pytest

from nacre_core.coding.geometry import Geometry
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.sealing import Sealer
from nacre_core.format.record import block_of, find_damage
from nacre_core.format.segment import HEADER_BYTES, FormatError, parse_header, with_crc
from nacre_core.wire.errors import IntegrityError
from support import reader
from support.data import payload
from support.sealed import SECRET, Sealed


@pytest.mark.parametrize(
    "shape",
    [
        Geometry(4, 2, 12, 32),
        Geometry(3, 4, 5, 112, "linear"),
        Geometry(16, 4, 2, 48, stagger=False),
        Geometry(1, 2, 1, 1504),
        Geometry(6, 4, 10, 32, code_name="pqrs"),
        Geometry(2, 4, 3, 256, "linear", code_name="pqrs"),
        Geometry(7, 4, 5, 48, code_name="array"),
        Geometry(4, 1, 5, 80, code_name="array"),
    ],
)
def test_a_reader_written_from_the_document_reads_what_we_write(shape):
    plaintext = payload(1500)
    assert reader.read_segment(SECRET, Sealed(plaintext, shape=shape).files) == plaintext


@pytest.mark.parametrize(
    ("code", "m", "pinned"),
    [
        ("rs", 2, "fa06ff3a677ff94112d145757cc06555e278cb3994449a53a44c4313cfea8efb"),
        ("pqrs", 4, "e5831ae1a4c1e714fe6394bb8314945e03c8057220ed2339b14ef4aaa2fa1a2b"),
        ("array", 2, "769cb3ffdfa551437baeb3cd48921baffa9f949caf67260dcfce63b2c69e501b"),
    ],
)
def test_format_1_never_changes(code, m, pinned):
    shape = Geometry(4, m, 12, 32, code_name=code)
    sealed = Sealed(hashlib.shake_128(b"nacre").digest(1500), shape=shape)
    assert hashlib.sha256(b"".join(sealed.files)).hexdigest() == pinned


def test_any_changed_byte_of_a_header_is_noticed():
    segment = Sealed(b"x").segment
    assert parse_header(segment.header(2)) == (segment, 2)
    for offset in range(HEADER_BYTES):
        header = bytearray(segment.header(2))
        header[offset] ^= 1
        with pytest.raises(FormatError):
            parse_header(header)


def test_a_newer_format_is_refused_by_name():
    fields = bytearray(Sealed(b"x").segment.header(0)[:-4])
    fields[9] = 2
    with pytest.raises(FormatError, match="newer Nacre"):
        parse_header(with_crc(bytes(fields)))


def test_any_changed_byte_of_a_record_is_noticed_without_a_key():
    sealed = Sealed(payload(40))
    record = sealed.record(0, 1)
    assert find_damage(sealed.segment, 1, [0], [record]) == {}
    for offset in range(len(record)):
        record[offset] ^= 0x80
        assert find_damage(sealed.segment, 1, [0], [record]) == {0: "corrupt"}
        record[offset] ^= 0x80


def test_a_block_is_bound_to_its_segment_and_place():
    shape = Geometry(2, 1, 3, 16)
    ours, other = Sealed(bytes(96), shape=shape), Sealed(bytes(96), shape=shape, name=b"t" * 16)
    assert ours.sealer.open(1, 1, block_of(ours.record(1, 1)))
    for stray in (ours.record(2, 1), ours.record(1, 0), other.record(1, 1)):
        assert not ours.sealer.open(1, 1, block_of(stray))
        residual = ours.keys.residual(ours.segment, 1, 1, stray)
        assert any(residual[:16]) and any(residual[16:])
        assert find_damage(ours.segment, 1, [1], [stray]) == {1: "misdirected"}


def test_a_rebuild_gives_the_same_bytes_and_never_tags_wrong_ones():
    sealed = Sealed(payload(100_000))
    data = [block_of(sealed.record(0, index)) for index in range(4)]
    assert sealed.sealer.rebuild(0, data, [1, 5]) == {i: sealed.record(0, i) for i in (1, 5)}
    data[2][0] ^= 1
    with pytest.raises(IntegrityError, match="does not open"):
        sealed.sealer.rebuild(0, data, [5])


def test_another_master_key_is_refused():
    with pytest.raises(IntegrityError, match="another master key"):
        Sealer(Sealed(b"x").segment, MasterKey(bytes(32)))
