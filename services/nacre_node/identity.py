"""Who a node is. The file ties a directory to one node of one cluster."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from nacre_core.runtime.files import make_directories, read_text, write_durably
from nacre_core.wire.errors import SetupError

FILE_NAME = "node.json"


class Identity(BaseModel):
    version: Literal[1] = 1
    cluster_id: str = Field(pattern=r"^[0-9a-f]{32}$")
    node_id: str = Field(pattern=r"^[0-9a-f]{32}$")
    name: str
    public_key: str = Field(pattern=r"^[0-9a-f]{64}$")  # the cluster's, which signs grants
    secret: str = Field(pattern=r"^[0-9a-f]{64}$", repr=False)

    @classmethod
    def load(cls, directory: Path) -> "Identity":
        path = directory / FILE_NAME
        if not path.exists():
            raise SetupError(
                f"{directory} is not a node's directory: it has no {FILE_NAME}. "
                "Check the path, and that its disk is mounted."
            )
        try:
            return cls.model_validate_json(read_text(path))
        except ValidationError:
            # The validation error would quote the secret.
            raise SetupError(
                f"{path} is damaged, or from a newer Nacre. Restore it, or upgrade."
            ) from None

    def save(self, directory: Path) -> None:
        make_directories(directory)
        write_durably(directory / FILE_NAME, self.model_dump_json(indent=2).encode() + b"\n")
