"""Makes a folder in the store like one on this machine."""

import base64
import hashlib
import os
import socket
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

from nacre.cli.folders import local_tree
from nacre.cli.folders.attributes import Attributes
from nacre.cli.folders.local_tree import Found
from nacre.cli.folders.parts import RESUMABLE_BYTES_MIN, Uploads
from nacre.cli.folders.spill import Spill
from nacre.cli.folders.syncing import Action, Options, Outcome, Stored, Sync
from nacre.cli.transfers import Advance, Uploader, content_type_of
from nacre.sdk.client import Client
from nacre_core.buffers import MIB
from nacre_core.wire import names
from nacre_core.wire.errors import ForbiddenError, InvalidRequestError, NacreError

_CHANGED = "The file changed while it was read, so it was not stored. Sync again."


class SyncUp(Sync):
    def __init__(
        self,
        client: Client,
        root: Path,
        folder: tuple[str, str],
        options: Options,
        validated: Iterable[tuple[Found, str | None]] | None = None,
    ) -> None:
        """`validated` takes the place of a walk, and gives each file the SHA-256 it must have."""
        super().__init__(client, root, folder, options)
        self._found = validated or ((it, None) for it in local_tree.walk(root, options.selection))
        place = os.fsencode(f"{socket.gethostname()}:{root.resolve()}")
        self._uploads = Uploads(client, self._bucket, hashlib.sha256(place).hexdigest())
        self._surplus = Spill()

    def _plan(self) -> None:
        for path, each in self._stored():
            self._surplus[path] = each
        self._uploads.find(self._prefix, self._options.selection)
        for found, sha256 in self._found:
            stored = (known := self._surplus.pop(found.path)) and Stored(*known)
            self._source_has_files |= found.kind in ("file", "link")
            if found.kind == "other":
                self._batch.skip(found.path or str(self._root), found.problem)
            elif found.kind in ("partial", "folder") or (found.kind == "empty" and stored):
                continue
            elif stored and not self._options.checksum and _seems_same(found, stored):
                self.counts["unchanged"] += 1
            else:
                self._add(found.path, found.size, [found, stored, sha256])

    def _work(self, path: str, facts: Any, advance: Advance) -> Outcome:
        found, stored, sha256 = Found(*facts[0]), facts[1] and Stored(*facts[1]), facts[2]
        key = self._prefix + path
        if not names.is_utf8(key):
            raise InvalidRequestError("Its name is not in UTF-8. Rename it, as with `convmv`.")
        names.check_key(key)
        try:
            if found.kind != "empty":
                with (self._root / path).open("rb", buffering=0) as file:
                    return self._send(_File(file, path, sha256), stored, advance)
            if not self._options.dry_run:
                self._client.put(self._bucket, key, b"", metadata=found.attributes.as_metadata())
        except ForbiddenError as error:
            if stored:  # a key that may only add can still send the new files
                raise NacreError(error.detail) from error
            raise
        return Outcome(path, "made")

    def _send(self, file: "_File", stored: Stored | None, advance: Advance) -> Outcome:
        key, options = self._prefix + file.path, self._options
        if options.checksum:
            file.digest("sha256")  # for a receipt
        if stored and self._has_same_bytes(file, stored):
            own = stored.attributes
            if own.mtime_ns == file.attributes.mtime_ns and own.has_mode_of(file.attributes):
                return file.outcome("unchanged")
            if not options.dry_run:
                metadata = stored.metadata | file.attributes.as_metadata()
                self._client.set_metadata(self._bucket, key, metadata, if_match=stored.etag)
            return file.outcome("updated")
        if not options.dry_run:
            self._upload(file, key, advance)
        return file.outcome("copied")

    def _has_same_bytes(self, file: "_File", stored: Stored) -> bool:
        if stored.is_lost or stored.size != file.size:
            return False
        if not self._options.checksum and stored.attributes.mtime_ns == file.attributes.mtime_ns:
            return True
        if self._options.checksum:  # which must not rest on MD5
            stored = stored._replace(
                digests={k: v for k, v in stored.digests.items() if k != "md5"}
            )
        digest = self._digest_of(file.path, stored)
        return digest is not None and file.digest(digest[0]) == digest[1]

    def _upload(self, file: "_File", key: str, advance: Advance) -> None:
        metadata, content_type = file.attributes.as_metadata(), content_type_of(key)
        if file.size >= RESUMABLE_BYTES_MIN:
            # The ETag of parts is no MD5, so rclone looks for that here.
            metadata["md5chksum"] = base64.b64encode(bytes.fromhex(file.digest("md5"))).decode()
            described = file.digest("sha256"), content_type, metadata
            self._uploads.send(key, file.source.fileno(), file.size, described, advance)
        elif file.size <= MIB:  # in one piece, which is quicker
            content = os.pread(file.source.fileno(), file.size + 1, 0)
            file.require_unchanged()
            self._client.put(
                self._bucket,
                key,
                content,
                content_type=content_type,
                metadata=metadata,
                sha256=file.sha256,
            )
        else:
            os.lseek(file.source.fileno(), 0, os.SEEK_SET)
            Uploader(self._client, self._bucket, None, metadata).stream(
                file.source, key, advance, file.sha256
            )

    def _finish(self, *, may_delete: bool) -> Iterator[Outcome]:
        def delete(path: str, stored: Stored) -> Outcome:
            if not self._options.dry_run:
                self._client.delete(self._bucket, self._prefix + path, if_match=stored.etag)
            return Outcome(path, "deleted", stored.size)

        if not self._options.dry_run:
            self._uploads.abort_unused()
        if may_delete:
            jobs = (
                (path, partial(delete, path, Stored(*it))) for path, it in self._surplus.items()
            )
            yield from self._batch.run(jobs)


class _File:
    def __init__(self, source: IO[bytes], path: str, sha256: str | None) -> None:
        self.source = source
        self.path = path
        self._before = os.fstat(source.fileno())
        self.size = self._before.st_size
        self.attributes = Attributes(self._before.st_mtime_ns, self._before.st_mode)
        self._digests = {"sha256": sha256} if sha256 else {}

    @property
    def sha256(self) -> str | None:
        """If it is known by now."""
        return self._digests.get("sha256")

    def digest(self, algorithm: str) -> str:
        if algorithm not in self._digests:
            wanted = {algorithm, "sha256", *["md5"] * (self.size >= RESUMABLE_BYTES_MIN)}
            self.source.seek(0)
            self._digests |= local_tree.digests_of(self.source, wanted - self._digests.keys())
            self.require_unchanged()
        return self._digests[algorithm]

    def require_unchanged(self) -> None:
        now = os.fstat(self.source.fileno())
        if (now.st_size, now.st_mtime_ns) != (self.size, self._before.st_mtime_ns):
            raise InvalidRequestError(_CHANGED)

    def outcome(self, action: Action) -> Outcome:
        return Outcome(self.path, action, self.size, self.sha256)


def _seems_same(found: Found, stored: Stored) -> bool:
    own = stored.attributes
    is_alike = (stored.size, own.mtime_ns) == (found.size, found.mtime_ns)
    return is_alike and own.has_mode_of(found.attributes) and not stored.is_lost
