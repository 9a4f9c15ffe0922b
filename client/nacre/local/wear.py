"""What the demo does to one node's directory. With no catalog, it runs in a container too."""

import hashlib
import os
from pathlib import Path


def rot(directory: Path) -> str:
    path = _files(directory)[0]
    with path.open("r+b") as file:
        file.seek(position := path.stat().st_size // 2)
        [byte] = file.read(1)
        file.seek(position)
        file.write(bytes([byte ^ 1]))
    return path.name


def cut_tails(directory: Path) -> str:
    for path in (files := _files(directory)):
        os.truncate(path, path.stat().st_size * 3 // 4)
    return str(len(files))


def fingerprint(directory: Path) -> str:
    digest = hashlib.sha256()
    for path in _files(directory):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _files(directory: Path) -> list[Path]:
    return sorted(directory.glob("fragments/*/*"))
