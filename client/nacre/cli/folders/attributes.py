"""A file's time and mode as an object's metadata, in the forms that rclone writes and reads."""

import contextlib
import re
import stat
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple, Self

_SECONDS = re.compile(r"-?[0-9]{1,11}(\.[0-9]{0,30})?")
_FRACTION = re.compile(r"\.[0-9]+")
_OCTAL = re.compile(r"[0-7]{3,7}")


class Attributes(NamedTuple):
    mtime_ns: int | None
    mode: int | None  # with its type

    @classmethod
    def in_metadata(cls, metadata: Mapping[str, str]) -> Self:
        """What cannot be read is taken as not given."""
        mode = int(text, 8) if _OCTAL.fullmatch(text := metadata.get("mode", "")) else None
        is_sound = mode is not None and stat.S_IFMT(mode & 0xFFFF) in (
            0,
            stat.S_IFREG,
            stat.S_IFDIR,
        )
        return cls(_nanoseconds(metadata.get("mtime", "")), mode if is_sound else None)

    def as_metadata(self) -> dict[str, str]:
        seconds = f"{Decimal(self.mtime_ns or 0).scaleb(-9).normalize():f}"
        return {"mtime": seconds, "mode": f"{self.mode or 0:o}"}

    @property
    def permissions(self) -> int | None:
        """Without setuid and its kin, which whoever can write to the store must not hand out."""
        return None if self.mode is None else self.mode & 0o777

    def has_mode_of(self, other: "Attributes") -> bool:
        return None in (self.mode, other.mode) or self.permissions == other.permissions


def _nanoseconds(text: str) -> int | None:
    if _SECONDS.fullmatch(text):
        return int(Decimal(text).scaleb(9))
    with contextlib.suppress(ValueError, OverflowError):  # RFC 3339
        if (moment := datetime.fromisoformat(_FRACTION.sub("", text))).tzinfo:
            fraction = Decimal(match[0]) if (match := _FRACTION.search(text)) else Decimal(0)
            return int((int(moment.timestamp()) + fraction).scaleb(9))
    return None
