"""The cluster's own certificates, for TLS between its services. All derive from the master key.

They never expire, so that an archive left alone keeps working. A node's names its id, which is
never used again once the node is replaced.
"""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from nacre_core.crypto.keys import MasterKey
from nacre_core.wire.operations import Identity

AUDITOR_NAME = "auditor.nacre"

_ROOT_NAME = "authority.nacre"
_PEM = serialization.Encoding.PEM


def node_name(node_id: bytes) -> str:
    return f"{node_id.hex()}.node.nacre"


def root(master: MasterKey) -> str:
    return _certificate(master, _ROOT_NAME)


def issue(master: MasterKey, name: str) -> str:
    """A certificate and its key."""
    form, bare = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return _certificate(master, name) + _key(master, name).private_bytes(_PEM, form, bare).decode()


def identity(master: MasterKey, cluster_id: bytes, node_id: bytes, name: str, url: str) -> Identity:
    return Identity(
        cluster_id=cluster_id.hex(),
        node_id=node_id.hex(),
        name=name,
        public_key=master.signing_key().public.hex(),
        secret=master.node_secret(cluster_id, node_id),
        tls=url.startswith("https:"),
        certificate=issue(master, node_name(node_id)),
    )


def _key(master: MasterKey, name: str) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(master.tls_seed(name))


def _certificate(master: MasterKey, name: str) -> str:
    issuer, subject = (
        x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, it)]) for it in (_ROOT_NAME, name)
    )
    span = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)
    made = (
        x509.CertificateBuilder(issuer, subject, _key(master, name).public_key(), 1, *span)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        .add_extension(x509.BasicConstraints(name == _ROOT_NAME, None), critical=True)
        .sign(_key(master, _ROOT_NAME), None)
    )
    return made.public_bytes(_PEM).decode()
