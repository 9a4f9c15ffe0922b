"""TLS: from a certificate that the operator gives, or from the cluster's own."""

import ssl
import tempfile
from pathlib import Path

from nacre_core.wire.errors import SetupError


def server_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """Without `key`, the certificate's file holds it too."""
    if certificate is None:
        if key is not None:
            raise SetupError("--tls-key needs --tls-cert. Give both.")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        # An empty password, or OpenSSL would ask for one on the terminal.
        context.load_cert_chain(certificate, key, password=bytes)
    except OSError as error:
        cause = error.strerror
        if isinstance(error, ssl.SSLError):
            cause = "they are not a certificate and its own unencrypted key, in PEM"
        raise SetupError(
            f"Cannot serve HTTPS from {certificate} and {key or certificate}: {cause}. "
            "Check --tls-cert and --tls-key."
        ) from None
    return context


def own_context(pem: str) -> ssl.SSLContext | None:
    """OpenSSL loads a key only from a file, so this one is in a file that has no name."""
    with tempfile.TemporaryFile("w") as file:
        file.write(pem)
        file.flush()
        file.seek(0)
        return server_context(Path(f"/dev/fd/{file.fileno()}"), None)


def trusting(authority: str, *, any_name: bool = False) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version, context.check_hostname = ssl.TLSVersion.TLSv1_3, not any_name
    context.load_verify_locations(cadata=authority)
    return context
