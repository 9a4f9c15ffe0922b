"""Ways to call a gateway's S3. Every signature here is botocore's, and not our own."""

import base64
import contextlib
import hashlib
import ipaddress
import re
import socket
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit

import boto3
import httpx
import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

DOMAIN = "s3.test"
SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
ODD_KEYS = [
    *["a b", "a+b", "a%20b", "a%b", "a%2Fb", "a/b", "a//b", "/a/b", "a/b/", "a/../b", "a/./b"],
    *["b", "..", ".", "/", "//", " a", "a ", "a\x01b", "a%01b", "a\tb", "a\nb", "a\rb", "a\r\nb"],
    *["\x7f", "caf\u00e9", "cafe\u0301", "\uffff", "\ufdd0\u0100", "\U0001f9aa", "<a>&amp;\"'"],
    *["a?b=c&d#e", "a?versionId=null", "a\\b", "~*'()!;=,:@$", "&#x1;", "é" * 512],
]


class _Signer(S3SigV4Auth):
    def __init__(self, credentials, region, payload):
        super().__init__(credentials, "s3", region)
        self._payload = payload

    def payload(self, _request):
        return self._payload


@dataclass(frozen=True)
class Endpoint:
    url: str
    access_key: str
    secret_key: str
    certificate: Path | None = None

    @classmethod
    def of(cls, cluster, key=None, **changes):
        keys = dict(key) if key else cluster.info
        given = {name: keys[name] for name in ("access_key", "secret_key")}
        return cls(**{"url": cluster.url, **given, **changes})

    @cached_property
    def boto(self):
        """On its default settings, but that it does not retry."""
        return self.client(retries={"total_max_attempts": 1})

    def client(self, region="us-east-1", **config):
        return boto3.client(
            "s3",
            endpoint_url=self.url,
            aws_access_key_id=self.access_key,
            aws_secret_access_key=self.secret_key,
            region_name=region,
            verify=self.certificate and str(self.certificate),
            config=Config(**config),
        )

    @property
    def environment(self):
        return {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
            "AWS_DEFAULT_REGION": "us-east-1",
        }

    @cached_property
    def http(self):
        trust = ssl.create_default_context(cafile=self.certificate) if self.certificate else False
        return httpx.Client(verify=trust, trust_env=False, timeout=120)

    def signed(self, method, path, headers=(), payload="UNSIGNED-PAYLOAD", region="us-east-1"):
        request = AWSRequest(method, self.url + path, dict(headers))
        signer = _Signer(Credentials(self.access_key, self.secret_key), region, payload)
        signer.add_auth(request)
        request.signer = signer
        return request

    def send(self, method, path, body=b"", headers=(), payload=None):
        payload = payload or hashlib.sha256(body).hexdigest()
        return self.forward(self.signed(method, path, headers, payload), body)

    def forward(self, request, body=b""):
        headers = {name: value.encode() for name, value in request.headers.items()}
        return self.http.request(request.method, request.url, headers=headers, content=body)

    @contextlib.contextmanager
    def opened(self, request, length):
        """A socket on which the request's head has been sent."""
        where = urlsplit(request.url)
        lines = [f"{request.method} {request.url.removeprefix(self.url)} HTTP/1.1"]
        lines += [f"Host: {where.netloc}", *map(": ".join, request.headers.items())]
        lines += [] if length is None else [f"Content-Length: {length}"]
        with socket.create_connection((where.hostname, where.port), timeout=60) as link:
            link.sendall("\r\n".join([*lines, "", ""]).encode())
            yield link


def signed_chunks(request, pieces, trailer=None):
    """Frames `pieces` as the specification of chunked uploads has it."""
    signer, stamp = request.signer, request.context["timestamp"]
    last = request.headers["Authorization"].rpartition("=")[2]

    def sign(kind, *digests):
        nonlocal last
        lines = [f"AWS4-HMAC-SHA256-{kind}", stamp, signer.credential_scope(request), last]
        lines += [hashlib.sha256(data).hexdigest() for data in digests]
        last = signer.signature("\n".join(lines), request)
        return last.encode()

    frames = [
        b"%x;chunk-signature=%s\r\n%s\r\n" % (len(piece), sign("PAYLOAD", b"", piece), piece)
        for piece in [*pieces, b""]
    ]
    if trailer:
        signature = sign("TRAILER", trailer + b"\n")
        frames[-1] = frames[-1][:-2] + b"%s\r\nx-amz-trailer-signature:%s\r\n\r\n" % (
            trailer,
            signature,
        )
    return frames


@contextlib.contextmanager
def refused(code, status=None):
    with pytest.raises(ClientError) as caught:
        yield
    reply = caught.value.response
    assert reply["Error"]["Code"] == code, reply["Error"]
    assert status in (None, reply["ResponseMetadata"]["HTTPStatusCode"])


def code_of(reply):
    """Of a raw reply."""
    match = re.search(r"<Code>(\w+)</Code>", reply.text)
    return match[1] if match else reply.status_code


def b64(digest):
    return base64.b64encode(digest).decode()


def upload_parts(s3, at, contents, **options):
    """The upload's name, and the list that completes it."""
    upload = at | {"UploadId": s3.create_multipart_upload(**at, **options)["UploadId"]}
    algorithm = {name: options[name] for name in options.keys() & {"ChecksumAlgorithm"}}
    parts = []
    for number, content in enumerate(contents, 1):
        reply = s3.upload_part(**upload, PartNumber=number, Body=content, **algorithm)
        own = {f"Checksum{name}": reply[f"Checksum{name}"] for name in algorithm.values()}
        parts.append({"PartNumber": number, "ETag": reply["ETag"], **own})
    return upload, parts


def complete(s3, upload, parts, **options):
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **options)


def make_certificate(path, *, name="127.0.0.1"):
    """Self-signed, with its key in the same file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "Nacre's tests")])
    host = x509.IPAddress(ipaddress.ip_address(name)) if name[0].isdigit() else x509.DNSName(name)
    day = timedelta(days=1)
    made = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([host]), critical=False)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem, bare = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, bare)
    path.write_bytes(made.public_bytes(pem) + private)
    return path
