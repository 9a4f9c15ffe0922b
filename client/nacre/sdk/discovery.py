"""Finds the cluster: by argument, by variable, or as a `nacre up` that this user is running."""

import contextlib
import fcntl
import json
import os
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from nacre_core.wire.errors import SetupError
from nacre_core.wire.names import DEFAULT_PORT, is_loopback

CLUSTER_FILE = "cluster.json"
LOCK_FILE = "lock"

_DEFAULT_URL = f"http://127.0.0.1:{DEFAULT_PORT}"
_TOKEN_FILE_BYTES_MAX = 4096


class Address(NamedTuple):
    url: str
    token: str
    ca_file: str | None = None
    pinned: bool = False
    directory: Path | None = None  # of a local cluster

    @property
    def is_loopback(self) -> bool:
        return is_loopback(urlsplit(self.url).hostname or "")


def default_directory() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "nacre"


def registry() -> Path:
    """Holds a link to the directory of each `nacre up` that runs."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "nacre/running"


def find(
    url: str | None, token: str | None, ca_file: str | os.PathLike[str] | None = None
) -> Address:
    trusted = os.fspath(ca_file or os.environ.get("NACRE_CA_FILE", "")) or None
    url = _checked_url((url or os.environ.get("NACRE_URL", "")).strip())
    token = (token or os.environ.get("NACRE_TOKEN", "") or _token_in_file()).strip()
    if not (token.isascii() and token.isprintable()):
        raise SetupError("The token has characters that no token has. Copy it again.")
    if url and token:
        return Address(url, token, trusted)
    running = _running()
    given = url
    if not url:
        url = next(iter(running)) if len(running) == 1 else _DEFAULT_URL
    # A local token goes only to the cluster that it belongs to.
    if local := running.get(url.replace("//localhost:", "//127.0.0.1:")):
        return local._replace(url=url, token=token or local.token)
    if token:
        return Address(url, token, trusted)
    if given or running:
        known = f", or NACRE_URL to one of: {', '.join(sorted(running))}" if running else ""
        raise SetupError(f"No token is known for {url}. Set NACRE_TOKEN{known}.")
    place = f" in {named}" if (named := os.environ.get("NACRE_DATA")) else ""
    raise SetupError(
        f"No cluster of yours is running{place}. Start one with `nacre up`, or set NACRE_URL and "
        "NACRE_TOKEN for another."
    )


def _token_in_file() -> str:
    if not (name := os.environ.get("NACRE_TOKEN_FILE")):
        return ""
    try:
        with Path(name).open("rb") as file:
            raw = file.read(_TOKEN_FILE_BYTES_MAX)
    except OSError as error:
        raise SetupError(f"Cannot read {name}: {error.strerror}. Check NACRE_TOKEN_FILE.") from None
    # PowerShell writes UTF-16. JSON's rule for telling that fits any text that begins in ASCII.
    words = raw.decode(json.detect_encoding(raw), "replace").split()
    # An empty file must not fall back on a local cluster's token, which is the administrator's.
    if len(words) != 1 or not (words[0].isascii() and words[0].isprintable()):
        raise SetupError(f"{name} must hold one token, and nothing else. Copy the token again.")
    return words[0]


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        plain = url.isprintable() and not (parts.username or parts.query or parts.fragment)
    except ValueError:
        whole = plain = False
    if url and not (whole and plain):
        raise SetupError(f"The cluster's address must look like {_DEFAULT_URL}. Check NACRE_URL.")
    return url.rstrip("/")


def _running() -> dict[str, Address]:
    """Each local cluster, by its URL."""
    named = os.environ.get("NACRE_DATA")
    directories = [Path(named)] if named else [default_directory(), *registry().glob("*")]
    return {it.url: it for it in map(running_in, directories) if it}


def running_in(directory: Path) -> Address | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if _is_locked(directory / LOCK_FILE):
            document = json.loads((directory / CLUSTER_FILE).read_bytes())
            url, token = str(document["url"]), str(document["token"])
            return Address(url, token, document.get("certificate"), True, directory)
    return None


def _is_locked(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
