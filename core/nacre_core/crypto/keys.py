"""The master key, and every key and secret that derives from it."""

import base64

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from nacre_core.signing import SigningKey

KEY_BYTES = 32
KEY_ID_BYTES = 8


class MasterKey:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self.id = self._derive("key id")[:KEY_ID_BYTES]

    def data_key(self, segment_id: bytes) -> bytes:
        return self._derive("data", segment_id)

    def audit_key(self, key_id: bytes) -> bytes:
        return self._derive("audit", key_id)

    def grant_key(self, key_id: bytes) -> bytes:
        return self._derive("grant", key_id)

    def signing_key(self) -> SigningKey:
        return SigningKey(self._derive("signing"))

    def node_secret(self, cluster_id: bytes, node_id: bytes) -> str:
        return self._derive("node", cluster_id + node_id).hex()

    def admin_token(self, salt: bytes) -> str:
        return "nacre_" + self._derive("admin token", salt).hex()

    def admin_access_key(self, salt: bytes) -> tuple[str, str]:
        """The administrator's access key and secret key, in the shapes that S3 clients expect."""
        name = base64.b32encode(self._derive("admin access key", salt)).decode()[:15]
        return "NACRE" + name, self._derive("admin secret key", salt).hex()[:40]

    def access_secrets(self, access_key: str) -> tuple[str, str]:
        """Any other access key's secret key for S3, and its token for REST."""
        secret, token = (self._derive(it, access_key.encode()) for it in ("secret key", "token"))
        return secret.hex()[:40], f"nacre_{access_key}_{token.hex()}"

    def _derive(self, purpose: str, context: bytes = b"") -> bytes:
        info = f"nacre/1/{purpose}/".encode() + context
        return HKDF(SHA256(), KEY_BYTES, salt=None, info=info).derive(self._secret)
