"""One version of an object, current or old, as the store passes it around."""

import base64
import hashlib
import re
from typing import Any, NamedTuple

from nacre_core.wire.api import Checksum, ObjectInfo
from nacre_core.wire.errors import DataLostError
from nacre_core.wire.reports import ObjectName
from nacre_core.wire.rules import Expiry, Lock
from nacre_core.wire.versions import VersionState
from nacre_store.catalog.engine import rows
from nacre_store.catalog.namespace.extras import Digest, DigestTexts, Extras, Version
from nacre_store.catalog.schema import moment
from nacre_store.catalog.storage.pages import Log

NULL = "null"

_MD5_ETAG = re.compile(r'"([0-9a-f]{32})"')


class Outlook(NamedTuple):
    """What follows for a version from its bucket's settings."""

    is_versioned: bool = False
    expiry: Expiry | None = None


class Stored(NamedTuple):
    info: ObjectInfo
    extras: Extras
    outlook: Outlook = Outlook()

    @property
    def version(self) -> Version:
        if self.extras.version:
            return self.extras.version
        mark = hashlib.sha256(self.info.etag.encode()).hexdigest()[:8]
        return Version(id=f"{int(self.info.modified_at.timestamp() * 1e6):016x}{mark}", key_since=0)

    @property
    def s3_id(self) -> str:
        return self.info.version or NULL

    @property
    def lock(self) -> Lock | None:
        if (own := self.extras.lock) is None:
            return None
        until = moment(own.until.at) if own.until else None
        return Lock(mode=own.mode, until=until, legal_hold=own.legal_hold)

    @property
    def checksums(self) -> list[Checksum]:
        """All that are known. Those whose source is recorded come first."""
        found = [
            Checksum(
                algorithm=algorithm.lower(),
                value=_in_hex(it.value),
                source="sender" if it.is_sender_s else "nacre",
                at=moment(it.at),
            )
            for algorithm, it in self.extras.digests.items()
        ]
        rest = [(name, value, False) for name, value in self.digests.items()]
        if (own := self.extras.checksum) and own.type == "COMPOSITE":
            rest.append((own.algorithm, own.value, True))
        return found + [
            Checksum(
                algorithm=name.lower(),
                value=_in_hex(value),
                source=None,
                at=None,
                is_composite=is_composite,
            )
            for name, value, is_composite in rest
            if is_composite or name not in self.extras.digests
        ]

    @property
    def digests(self) -> DigestTexts:
        """Those that are known of all its bytes."""
        found: DigestTexts = {}
        if md5 := _MD5_ETAG.fullmatch(self.info.etag):
            found["MD5"] = base64.b64encode(bytes.fromhex(md5[1])).decode()
        if (own := self.extras.checksum) and own.type == "FULL_OBJECT":
            found[own.algorithm] = own.value
        return found | {name: it.value for name, it in self.extras.digests.items()}

    @property
    def sha256(self) -> str | None:
        """In hex."""
        own = self.extras.digests.get("SHA256") or self.extras.checksum
        if isinstance(own, Digest) or (
            own and (own.algorithm, own.type) == ("SHA256", "FULL_OBJECT")
        ):
            return _in_hex(own.value)
        return None

    @property
    def key_since(self) -> float:
        since = self.version.key_since
        return self.info.modified_at.timestamp() if since is None else since

    def was_current_at(self, at: float) -> bool:
        """Or the version that it was restored from, which undo may have let go."""
        if any(start <= at < end for start, end in self.version.like):
            return True
        turns = sum(turn <= at for turn in self.version.turns)
        return self.info.modified_at.timestamp() <= at and turns % 2 == 0

    def followed_another_at(self, at: float) -> bool:
        """Whether its key had another version then, and has been there ever since."""
        starts = [self.info.modified_at.timestamp(), *self.version.turns[1::2]]
        return self.key_since <= at < starts[-1]

    def with_extras(self, **changed: object) -> "Stored":
        return self._replace(extras=self.extras.model_copy(update=changed))

    def columns(self) -> dict[str, Any]:
        info = self.info
        plain = {name: getattr(info, name) for name in ("size", "etag", "content_type", "metadata")}
        return plain | {"modified_at": info.modified_at.timestamp()} | self.extra_columns()

    def extra_columns(self) -> dict[str, Any]:
        indexed = {
            "has_sha256": bool(self.sha256) or None,
            "is_public": self.extras.is_public or None,
        }
        return {"extras": self.extras.dump(), **indexed}

    @classmethod
    def of(cls, row: rows.Row, bucket: str) -> "Stored":
        extras = Extras.load(row.extras)
        info = ObjectInfo(
            bucket=bucket,
            key=row.key.decode(),
            size=row.size,
            etag=row.etag,
            content_type=row.content_type,
            metadata=row.metadata,
            modified_at=moment(row.modified_at),
            version=extras.version.id if extras.version and extras.version.is_numbered else None,
        )
        return cls(info, extras)


class ObjectRecord(NamedTuple):
    bucket_id: bytes
    body_id: bytes  # empty for a delete marker
    stored: Stored
    log: Log
    row: rows.Row
    state: VersionState = "current"

    @property
    def info(self) -> ObjectInfo:
        return self.stored.info

    @property
    def extras(self) -> Extras:
        return self.stored.extras

    @property
    def id(self) -> str:
        return self.stored.version.id

    @property
    def is_latest(self) -> bool:
        """Whether it is the current version, or the delete marker that stands in for that."""
        return self.state != "undo" and len(self.stored.version.turns) % 2 == 0

    @property
    def is_held(self) -> bool:
        """Whether only a deposit keeps it. It lies among undo's versions, and does not age."""
        return self.state == "undo" and self.row.uptime_s is None

    @property
    def name(self) -> ObjectName:
        version = self.info.version if self.state == "current" else self.id
        return ObjectName(bucket=self.info.bucket, key=self.info.key, version=version)

    def require_whole(self) -> "ObjectRecord":
        """Before its bytes are read, shared or edited. It can always be replaced or deleted."""
        if self.row.broken:
            raise DataLostError(
                f"{self.name} cannot be read, since {self.row.broken}. "
                "Upload it again, or delete it."
            )
        return self


def _in_hex(text: str) -> str:
    return base64.b64decode(text).hex()
