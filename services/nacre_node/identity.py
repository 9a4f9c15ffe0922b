"""The file that says whose a directory is."""

from pathlib import Path

from pydantic import ValidationError

from nacre_core.runtime.process.files import make_directories, read_text, write_durably
from nacre_core.wire.errors import SetupError
from nacre_core.wire.operations import Identity

FILE_NAME = "node.json"


def load(directory: Path, name: str | None = None) -> Identity:
    """With `name`, another node's directory is refused."""
    path = directory / FILE_NAME
    advice = (
        f"Mount the right disk; or, for a new one, run `nacre nodes replace {name or 'NAME'} DIR`."
    )
    if not path.exists():
        raise SetupError(f"{directory} has no {FILE_NAME}, so nothing is written there. {advice}")
    try:
        found = Identity.model_validate_json(read_text(path))
    except ValidationError:
        # The validation error would quote the secret.
        raise SetupError(
            f"{path} is damaged, or from a newer Nacre. Restore it, or upgrade."
        ) from None
    if name not in (None, found.name):
        raise SetupError(f"{directory} is {found.name}'s, so nothing is written there. {advice}")
    return found


def save(directory: Path, identity: Identity) -> None:
    make_directories(directory)
    write_durably(directory / FILE_NAME, identity.model_dump_json(indent=2).encode() + b"\n")
