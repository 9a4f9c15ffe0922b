"""What must hold of S3's parsers for any bytes at all. Property tests and the fuzzer share it."""

import contextlib
from xml.etree import ElementTree

from nacre_core.wire.errors import RangeNotSatisfiableError
from nacre_gateway import ranges
from nacre_gateway.s3 import copying, deleting, errors, parsing, rendering, signatures
from nacre_gateway.s3.chunked import Decoder
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head

NOW = 1369353600  # of the examples in Amazon's reference


def decode(pieces, chain=None):
    """The bytes and the trailers, or None if they are refused."""
    decoder = Decoder(chain, 1 << 20)
    with contextlib.suppress(S3Error):
        return b"".join(part for piece in pieces for part in decoder.feed(piece)), decoder.finish()
    return None


def chunks(data):
    whole = decode([data])
    assert whole == decode([data[at : at + 1] for at in range(len(data))])
    assert whole is None or len(whole[0]) < len(data)
    assert decode([data], signatures.Chain(b"key", "stamp", "scope", "seed")) is None


def xml(data):
    try:
        root = parsing.parse(data, "Delete")
    except S3Error as error:
        ElementTree.fromstring(errors.document(error).encode())
        return
    root.text = root.text[:1024]
    again = rendering.element("Delete", rendering.Exact(root.text))
    assert parsing.parse(again.encode(), "Delete").text == root.text


def byte_range(data):
    header = data.decode("latin-1")
    for size in (0, 1, 1000):
        with contextlib.suppress(RangeNotSatisfiableError):
            span = ranges.requested_span(header, size)
            assert span is None or (
                0 <= span.start < span.stop <= size and ranges.is_one_range(header)
            )
        with contextlib.suppress(S3Error):
            span = copying.source_span(header, size)
            assert 0 <= span.start < span.stop <= size
    with contextlib.suppress(S3Error):
        deleting.time_in(header)


def signature(data):
    """`data` is a request's target and its headers, a line each. None is signed with our secret."""
    target, *lines = data.split(b"\n")
    headers = [line.partition(b":")[::2] for line in lines]
    try:
        head = Head.parse("GET", *target.partition(b"?")[::2], headers, "s3.test")
        if (signature := signatures.parse(head, NOW)) is None:
            return
        signature.verify(head, "a secret that no input knows")
    except S3Error as error:
        ElementTree.fromstring(errors.document(error).encode())
    else:
        raise AssertionError("it was accepted")


_CREDENTIAL = b"KEY/20130524/r/s3/aws4_request"
# For each, inputs to begin from.
EXAMPLES = {
    chunks: [
        b"3\r\nabc\r\nA\r\n0123456789\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n",
        b"1;chunk-signature=%s\r\na\r\n0;chunk-signature=%s\r\n\r\n" % (b"0" * 64, b"f" * 64),
    ],
    xml: [
        b'<?xml version="1.0"?><Delete xmlns="n">&#x1;&#65534;\x02&amp;\xef\xb7\x90<K/></Delete>',
        b"<s3:Delete><![CDATA[<]]><!-- c --></s3:Delete>",
        b'<!DOCTYPE Delete [<!ENTITY e "x">]><Delete>&e;</Delete>',
    ],
    byte_range: [
        b"bytes=0-99",
        b"bytes=-5",
        b"bytes=7-,9-",
        b"Fri, 24 May 2013 00:00:00 +0100",
        b"2013-05-24T00:00:00Z",
    ],
    signature: [
        b"/bkt/k%%20?acl\nhost:b.s3.test\ndate:Fri, 24 May 2013 00:00:00 GMT\n"
        b"x-amz-content-sha256:0\n"
        b"authorization:AWS4-HMAC-SHA256 Credential=%s,SignedHeaders=host;date,Signature=0"
        % _CREDENTIAL,
        b"/bkt/k?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=%s&X-Amz-Date=20130524T000000Z"
        b"&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=0\nhost:h" % _CREDENTIAL,
        b"/bkt?AWSAccessKeyId=KEY&Expires=1369353660&Signature=0&uploadId=%C3%A9&x-amz-acl=a\nx-amz-b:c",
    ],
}
