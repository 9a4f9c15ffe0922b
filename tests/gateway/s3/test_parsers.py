import random
from datetime import UTC, datetime
from urllib.parse import quote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_gateway import ranges
from nacre_gateway.s3 import parsing, rendering, signatures
from nacre_gateway.s3.chunked import SMALL_CHUNKS_MAX
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head
from support import parsers
from support.s3 import SIGNED_CHUNKS, Endpoint, signed_chunks

SIGNER = Endpoint("http://127.0.0.1:1", "KEY", "secret")
keys = st.text(st.characters(codec="utf-8", min_codepoint=1), min_size=1, max_size=20)


def head_of(request):
    url = urlsplit(request.url)
    headers = [(name.lower().encode(), value.encode()) for name, value in request.headers.items()]
    headers.append((b"host", url.netloc.encode()))
    return Head.parse(request.method, url.path.encode(), url.query.encode(), headers, None)


def verify(head):
    return signatures.parse(head, datetime.now(UTC).timestamp()).verify(head, "secret")


@pytest.mark.parametrize("check", parsers.EXAMPLES, ids=lambda check: check.__name__)
def test_mangled_input_is_parsed_or_refused(check):
    rng, examples = random.Random(check.__name__), parsers.EXAMPLES[check]
    for _ in range(3000):
        data = bytearray(rng.choice(examples))
        for _ in range(rng.randint(0, 3)):
            at, other = rng.randint(0, len(data)), rng.choice(examples)
            spliced = other[rng.randrange(len(other)) :][: rng.randint(0, 9)]
            data[at : at + rng.randint(0, 4)] = rng.choice([rng.randbytes(1), spliced, b"9" * 30])
        check(bytes(data))


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=4), st.booleans(), st.data())
def test_signed_chunks_decode_however_they_come_and_no_byte_can_change(pieces, trailing, data):
    request = SIGNER.signed("PUT", "/bkt/k", payload=SIGNED_CHUNKS)
    body = b"".join(signed_chunks(request, pieces, b"a:b" if trailing else None))
    expected = b"".join(pieces), {"a": "b"} if trailing else {}
    at = data.draw(st.integers(0, len(body) - 1))
    assert parsers.decode([body[:at], body[at:]], verify(head_of(request))) == expected
    flipped = body[:at] + bytes([body[at] ^ 1 << data.draw(st.integers(0, 7))]) + body[at + 1 :]
    for mangled in (flipped, body[:at]):
        decoded = parsers.decode([mangled], verify(head_of(request)))
        assert decoded is None or decoded[0] == expected[0]


def test_chunks_have_limits():
    assert parsers.decode([b"1\r\na\r\n" * SMALL_CHUNKS_MAX + b"0\r\n\r\n"])
    for body in (
        b"1\r\na\r\n" * (SMALL_CHUNKS_MAX + 1) + b"0\r\n\r\n",
        b"100001\r\n" + bytes(0x100001) + b"\r\n0\r\n\r\n",
        b"0\r\na:" + b"b" * 3000,
        b"1" * 200 + b"\r\n",
    ):
        assert parsers.decode([body]) is None


@given(keys, st.dictionaries(keys, keys, max_size=3), st.text("ab  \t,é", max_size=9))
def test_whatever_botocore_signs_verifies_and_nothing_else(key, query, value):
    pairs = "&".join(
        f"{quote(name, safe='')}={quote(text, safe='')}" for name, text in query.items()
    )
    head = head_of(SIGNER.signed("GET", f"/bkt/{quote(key)}?{pairs}", {"x-amz-meta-a": value}))
    assert (head.key, head.query) == (key, query)
    verify(head)
    head.query["added"] = ""
    with pytest.raises(S3Error, match="does not match"):
        verify(head)


def test_the_example_in_amazon_s_reference_verifies():
    query = (
        b"X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400"
        b"&X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request"
        b"&X-Amz-SignedHeaders=host"
        b"&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404"
    )
    host = [(b"host", b"examplebucket.s3.amazonaws.com")]
    head = Head.parse("GET", b"/test.txt", query, host, "s3.amazonaws.com")
    assert signatures.parse(head, parsers.NOW).verify(
        head, "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
    )
    assert (head.bucket, head.key) == ("examplebucket", "test.txt")


@given(st.text(st.sampled_from("a<&;#x1 \r\n\t\x01\x1f\ufdd0\u0100\uffff]>")) | keys)
def test_any_key_passes_through_xml(key):
    document = rendering.root("Delete", {"Key": rendering.Exact(key)})
    assert parsing.parse(document.encode(), "Delete").one("Key").text == key


@pytest.mark.parametrize(
    "body",
    [
        b'<!DOCTYPE a [<!ENTITY e SYSTEM "/etc/hostname">]><a>&e;</a>',
        b"<a>" * 9 + b"</a>" * 9,
        b"<a>" + b"<b/>" * parsing.ELEMENTS_MAX + b"</a>",
        b"<a><![CDATA[&#x1;]]></a>",
        b"<a>&#0;</a>",
        b"<a>\xff</a>",
        b"<b/>",
        b"<a>" + b" " * 5000 + b"<b/></a>",
        b"<a>" + b"\x01" * 1_200_000 + b"</a>",
    ],
    ids=range(9),
)
def test_xml_has_limits(body):
    with pytest.raises(S3Error, match="XML is not valid"):
        parsing.parse(body, "a")


@given(st.integers(0, 20), st.integers(0, 20), st.integers(1, 20))
def test_a_range_selects_what_a_slice_does(first, count, size):
    whole = range(size)
    if first < size:
        assert (
            ranges.requested_span(f"bytes={first}-{first + count}", size)
            == whole[first:][: count + 1]
        )
        assert ranges.requested_span(f"bytes={first}-", size) == whole[first:]
    assert ranges.requested_span(f"bytes=-{count + 1}", size) == whole[-count - 1 :]
