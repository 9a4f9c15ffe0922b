"""Writes a folder of the store as a bag, in a form that the Library of Congress's `bagit` reads."""

import contextlib
import hashlib
import json
import re
import shutil
import unicodedata
from collections.abc import Iterable, Iterator
from datetime import date
from functools import partial
from pathlib import Path

from nacre.cli import output
from nacre.cli.folders import digest_lists, local_tree
from nacre.cli.folders.bag_reading import DECLARATION, INFO_FILES, MANIFEST, PAYLOAD, Bag, Problems
from nacre.cli.folders.local_tree import PARTIAL, Selection
from nacre.cli.folders.spill import Spill
from nacre.cli.folders.sync_down import set_attributes
from nacre.cli.folders.syncing import Stored
from nacre.cli.transfers import Advance, Batch
from nacre.sdk.client import Client
from nacre_core import __version__
from nacre_core.wire.errors import IntegrityError, InvalidRequestError, NacreError
from nacre_core.wire.files import FileInfo

OLD_TAGS, RENAMED = "stored-tags", "renamed.jsonl"

_ALGORITHMS = ("sha256", "sha512")
_NAME_BYTES_MAX = 255
_BREAKS_MAX = 2  # of each kind in a path. The library decodes no more.
# The library takes these for the end of a line, and strips a line's last spaces.
_UNLISTABLE = re.compile(r"[\v\f\x1c-\x1e\x85\u2028\u2029]|[^\S\r\n]$|%0[ADad]")
_OUTDATED_TAG = re.compile(
    r"(payload-oxum|bagging-date|bag-size|bag-software-agent) *:", re.IGNORECASE
)


class Export:
    def __init__(self, client: Client, bucket: str, prefix: str, root: Path) -> None:
        self._client = client
        self._bucket = bucket
        self._prefix = prefix
        self._root = root
        self._stored, self._written, self._taken = Spill(), Spill(), Spill()
        self.renamed = Spill()
        self.was_bag = False
        self.stale: Bag | None = None  # the bag that was stored, if its tags no longer serve
        self.file_count = self.size = 0

    def run(self, files: Iterable[FileInfo]) -> None:
        """It leaves a whole bag, or nothing."""
        is_new = not self._root.exists()
        if not is_new and (not self._root.is_dir() or any(self._root.iterdir())):
            raise InvalidRequestError(f"{self._root} is not an empty directory. Name a new one.")
        for file in (it for it in files if it.key != self._prefix or it.size):
            self._stored[file.key.removeprefix(self._prefix)] = Stored.of(file)
            self.size += file.size
        self.was_bag = DECLARATION in self._stored and self._stored.has_below(PAYLOAD)
        (self._root / PAYLOAD).mkdir(parents=True)
        try:
            self._download_all()
            if not (self.was_bag and self._is_still_valid()):
                self._write_tags()
        except BaseException:
            for it in [self._root] if is_new else self._root.iterdir():
                shutil.rmtree(it) if it.is_dir() else it.unlink()
            raise

    def _download_all(self) -> None:
        batch = Batch()
        with output.progress(f"{self._bucket}/{self._prefix}", self.size) as advance:
            jobs = (
                (
                    path,
                    partial(
                        self._download,
                        path,
                        self._name_for(path, Stored(*it)),
                        Stored(*it),
                        advance,
                    ),
                )
                for path, it in self._stored.items()
            )
            for name, digests in batch.run(jobs):
                if digests:
                    self._written[name], self.file_count = digests, self.file_count + 1
        if batch.failures:
            raise NacreError("No bag was written, since it would lack the files named above.")

    def _download(
        self, path: str, name: str, stored: Stored, advance: Advance
    ) -> tuple[str, dict[str, str]]:
        target, hashes = self._root / name, {it: hashlib.new(it) for it in _ALGORITHMS}
        if name.endswith("/"):
            target.mkdir(parents=True, exist_ok=True)
            return name, {}
        target.parent.mkdir(parents=True, exist_ok=True)
        with (
            self._client.stream(
                self._bucket, self._prefix + path, if_match=stored.etag
            ) as download,
            target.open("xb") as file,
        ):
            for chunk in download:
                file.write(chunk)
                for each in hashes.values():
                    each.update(chunk)
                advance(len(chunk))
        digests = {algorithm: it.hexdigest() for algorithm, it in hashes.items()}
        if stored.digests.get("sha256") not in (None, digests["sha256"]):
            raise IntegrityError("It did not arrive with the SHA-256 that is on record. Try again.")
        set_attributes(target, stored._replace(metadata=stored.metadata | {"mode": ""}))
        return name, digests

    def _name_for(self, path: str, stored: Stored) -> str:
        """Its own, unless no file can have that, or no manifest could list it."""
        is_folder = path.endswith("/") and not stored.size
        own = path if self.was_bag else PAYLOAD + path
        *above, last = (own[:-1] if is_folder else own).split("/")
        if max(map(own.count, "\r\n")) > _BREAKS_MAX:
            *above, last = (
                _stand_in(it) if re.search("[\r\n]", it) else it for it in (*above, last)
            )
        start = "".join(_usable(part) + "/" for part in above)
        if is_folder:
            return f"{start}{_usable(last)}/"
        is_last_listable = not _UNLISTABLE.search(last)
        name = start + (_usable(last) if is_last_listable else _stand_in(last))
        if self._stored.has_below(path + "/") or unicodedata.normalize("NFC", name) in self._taken:
            name = start + _stand_in(last, path)
        self._taken[unicodedata.normalize("NFC", name)] = True
        if name != own:
            self.renamed[name] = self._prefix + path
        return name

    def _is_still_valid(self) -> bool:
        (bag := Bag(self._root)).validate()
        is_valid = bag.suits_the_library and not (bag.problems.count or self.renamed)
        if self.renamed:  # its manifests would seem to be wrong about those
            bag.problems = Problems()
        self.stale = None if is_valid else bag
        return is_valid

    def _write_tags(self) -> None:
        info = self._set_old_tags_aside() if self.stale else []
        payload = local_tree.walk(self._root, Selection(), PAYLOAD)
        sizes = (it.size for it in payload if it.kind == "file")
        size = count = 0
        for each in sizes:
            size, count = size + each, count + 1
        info += [
            f"Bag-Software-Agent: Nacre {__version__}",
            f"Bagging-Date: {date.today()}",
            f"Payload-Oxum: {size}.{count}",
        ]
        self._write(INFO_FILES[0], info)
        if self.renamed:
            self._write(
                RENAMED,
                (json.dumps({"file": name, "key": key}) for name, key in self.renamed.items()),
            )
        # The library does not decode a percent sign, which version 1.0 says must be encoded.
        version = "0.97" if any("%" in name for name, _ in self._written.items()) else "1.0"
        for algorithm in _ALGORITHMS:
            self._write(f"manifest-{algorithm}.txt", self._lines(algorithm, of_payload=True))
        self._write(
            DECLARATION, [f"BagIt-Version: {version}", "Tag-File-Character-Encoding: UTF-8"]
        )
        for algorithm in _ALGORITHMS:
            name = f"tagmanifest-{algorithm}.txt"
            self._write(name, self._lines(algorithm, of_payload=False))
            self._written.pop(name)

    def _set_old_tags_aside(self) -> list[str]:
        """Returns what still holds of the bag's description."""
        kept, aside = list[str](), OLD_TAGS
        while (self._root / aside).exists():
            aside += "-again"
        (self._root / aside).mkdir()
        for it in sorted(self._root.iterdir()):
            is_tag = it.name in (
                DECLARATION,
                "fetch.txt",
                RENAMED,
                *INFO_FILES,
            ) or MANIFEST.fullmatch(it.name)
            if not (is_tag and it.is_file()):
                continue
            if it.name in INFO_FILES and it.stat().st_size < 1 << 20 and self.stale:
                with contextlib.suppress(InvalidRequestError), it.open("rb") as file:
                    lines = list(digest_lists.lines(file, it.name, self.stale.encoding or None))
                    kept = [
                        it
                        for it in lines
                        if re.match(r"[^:]+:|\s+\S", it) and not _OUTDATED_TAG.match(it)
                    ]
            it.rename(self._root / aside / it.name)
            self._written[f"{aside}/{it.name}"] = self._written.pop(it.name)
        return kept

    def _lines(self, algorithm: str, *, of_payload: bool) -> Iterator[str]:
        for name, digests in self._written.items():
            if name.startswith(PAYLOAD) == of_payload:
                yield f"{digests[algorithm]}  " + name.replace("\n", "%0A").replace("\r", "%0D")

    def _write(self, name: str, lines: Iterable[str]) -> None:
        with (self._root / name).open("x+b") as file:
            file.writelines(f"{line}\n".encode() for line in lines)
            file.seek(0)
            self._written[name] = local_tree.digests_of(file, _ALGORITHMS)


def _usable(part: str) -> str:
    is_unfit = (
        part in ("", ".", "..") or len(part.encode()) > _NAME_BYTES_MAX or PARTIAL.fullmatch(part)
    )
    return _stand_in(part) if is_unfit or _UNLISTABLE.search(part + "/") else part


def _stand_in(part: str, whole: str = "") -> str:
    """Like the name, and unlike any other."""
    like = re.sub(r"[\s%\x1c-\x1e]", "_", part).encode()[:200].decode(errors="ignore")
    return f"{like}~{hashlib.sha256((whole or part).encode()).hexdigest()[:8]}"
