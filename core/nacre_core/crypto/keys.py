"""The master key, and every key and secret that derives from it."""

import base64
import hashlib
import hmac
import secrets

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from nacre_core.signing import SigningKey

KEY_BYTES = 32
KEY_ID_BYTES = 8
PROOF_PREFIX = "nacre_master_"
PROOF_LIFE_S = 15 * 60

_INDEX_RANDOM_BYTES = 12
_MAC_BYTES = 16


class MasterKey:
    def __init__(self, secret: bytes) -> None:
        self._extracted = HMAC(HKDF.extract(SHA256(), None, secret), SHA256())
        self.id = self._derive("key id")[:KEY_ID_BYTES]
        self._index_key = self._derive("snapshot index")
        self._row_mac = hashlib.blake2b(key=self._derive("row"), digest_size=_MAC_BYTES)

    def data_key(self, segment_id: bytes) -> bytes:
        return self._derive("data", segment_id)

    def audit_key(self, key_id: bytes) -> bytes:
        return self._derive("audit", key_id)

    def grant_key(self, key_id: bytes) -> bytes:
        return self._derive("grant", key_id)

    def grant_secret(self, grant_id: str) -> bytes:
        return self._derive("grant secret", grant_id.encode())

    def entry_key(self, entry_id: bytes) -> bytes:
        return self._derive("journal entry", entry_id)

    def row_mac(self, row: bytes) -> bytes:
        mac = self._row_mac.copy()
        mac.update(row)
        return mac.digest()

    def signing_key(self) -> SigningKey:
        return SigningKey(self._derive("signing"))

    def node_secret(self, cluster_id: bytes, node_id: bytes) -> str:
        return self._derive("node", cluster_id + node_id).hex()

    def tls_seed(self, name: str) -> bytes:
        return self._derive("tls", name.encode())

    def cookie_key(self) -> bytes:
        return self._derive("console cookie")

    def link_key(self) -> bytes:
        return self._derive("shared link")

    def new_index_id(self) -> bytes:
        """A segment id by which this key alone can pick a snapshot's index out of an inventory."""
        return self._marked(secrets.token_bytes(_INDEX_RANDOM_BYTES))

    def is_index_id(self, segment_id: bytes) -> bool:
        return self._marked(segment_id[:_INDEX_RANDOM_BYTES]) == segment_id

    def admin_token(self, salt: bytes) -> str:
        return "nacre_" + self._derive("admin token", salt).hex()

    def admin_access_key(self, salt: bytes) -> tuple[str, str]:
        """The administrator's access key and secret key, in the shapes that S3 clients expect."""
        name = base64.b32encode(self._derive("admin access key", salt)).decode()[:15]
        return "NACRE" + name, self._derive("admin secret key", salt).hex()[:40]

    def proof(self, at: int) -> str:
        """A token that shows that its maker had this key at that time."""
        return f"{PROOF_PREFIX}{at}_{self._derive('master proof', b'%d' % at).hex()}"

    def access_secrets(self, access_key: str) -> tuple[str, str]:
        """Any other access key's secret key for S3, and its token for REST."""
        secret, token = (self._derive(it, access_key.encode()) for it in ("secret key", "token"))
        return secret.hex()[:40], f"nacre_{access_key}_{token.hex()}"

    def _marked(self, start: bytes) -> bytes:
        return start + hmac.digest(self._index_key, start, "sha256")[: 16 - len(start)]

    def _derive(self, purpose: str, context: bytes = b"") -> bytes:
        """HKDF. One block's worth of its second step is a single HMAC (RFC 5869, section 2.3)."""
        expansion = self._extracted.copy()
        expansion.update(f"nacre/1/{purpose}/".encode() + context + b"\1")
        return expansion.finalize()
