"""The files on this machine that hold the administrator's token."""

import contextlib
import json
import os
from pathlib import Path

from nacre.sdk.discovery import CLUSTER_FILE
from nacre_core.runtime.process.files import read_text, write_durably
from nacre_core.wire.access_keys import AdminSecrets
from nacre_core.wire.errors import SetupError

TOKEN_FILE = "token"  # noqa: S105

_OF_ACCESS_KEYS = "nacre_NACRE"


def in_directory(directory: Path) -> list[Path]:
    return [path for name in (CLUSTER_FILE, TOKEN_FILE) if (path := directory / name).is_file()]


def in_environment() -> list[Path]:
    """Unless that is an access key's."""
    with contextlib.suppress(KeyError, SetupError):
        path = Path(os.environ["NACRE_TOKEN_FILE"])
        return [] if read_text(path).strip().startswith(_OF_ACCESS_KEYS) else [path]
    return []


def update(path: Path, secrets: AdminSecrets) -> None:
    old, new = read_text(path), secrets.token
    if path.name == CLUSTER_FILE:
        new = json.dumps(json.loads(old) | secrets.model_dump(exclude={"journalled"}), indent=2)
    if old.strip() != new:
        write_durably(path.resolve(), f"{new}\n".encode())
