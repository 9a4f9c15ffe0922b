"""The documents of deposits: receipts, what has changed since, and certificates."""

import hashlib
from datetime import datetime
from typing import Literal

from pydantic import ConfigDict, Field

from nacre_core.wire.documents import Reply, Request, Signed
from nacre_core.wire.events import Event, LogHead

DEPOSIT_FILES_MAX = 1_000_000

ReceiptAction = Literal["deposited", "accepted", "ended"]
ChangeKind = Literal["changed", "missing", "added", "lost", "unreadable"]


class DepositedFile(Reply):
    path: str = Field(description="Below the deposit's folder.")
    size: int
    sha256: str


class ListDigest:
    """Of a deposit's files, which are added in the byte order of their paths."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self.file_count = self.size = 0

    def add(self, path: str, size: int, sha256: str) -> None:
        self._hash.update(f"{sha256} {size} {path}\0".encode())
        self.file_count, self.size = self.file_count + 1, self.size + size

    @property
    def sha256(self) -> str:
        return self._hash.hexdigest()


class DepositRequest(Request):
    prefix: str = Field(default="", description="A folder, or nothing for the whole bucket.")
    list_sha256: str = Field(pattern=r"^[0-9a-f]{64}$", description="Of the sender's own list.")


class Receipt(Signed):
    """Its signature covers the list of files through `list_sha256`."""

    kind: Literal["receipt"] = "receipt"
    version: int = 1
    id: str
    cluster_id: str
    action: ReceiptAction
    at: datetime
    actor: str
    bucket: str
    prefix: str
    file_count: int
    size: int
    list_sha256: str
    previous: str | None = Field(description="The receipt that this one takes the place of.")
    signer: str = Field(description="A hint only: get the key elsewhere.")
    signature: str | None = None

    @property
    def folder(self) -> str:
        return f"{self.bucket}/{self.prefix}"


class Deposit(Reply):
    receipt: Receipt
    is_active: bool
    is_changed: bool = Field(description="By the last check.")


class DepositPage(Reply):
    deposits: list[Deposit] = Field(description="Oldest first.")
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class DepositedFilePage(Reply):
    files: list[DepositedFile]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class DepositChange(Reply):
    model_config = ConfigDict(extra="allow")

    key: str
    kind: str = Field(description="changed, missing, added, lost or unreadable.")
    action: str | None = Field(default=None, description="With the rest, its last logged change.")
    at: datetime | None = None
    actor: str | None = None
    actor_label: str = ""


class DepositCheck(Reply):
    model_config = ConfigDict(extra="allow")

    receipt: str
    bucket: str
    prefix: str
    received_at: datetime
    is_accepted: bool = Field(description="The receipt is for changes that were accepted.")
    is_whole: bool = Field(default=True, description="Else only a part of it was checked.")
    file_count: int = Field(description="That the receipt lists, in the part that was checked.")
    counts: dict[str, int] = Field(description="By kind. Empty if it is as it was delivered.")
    changes: list[DepositChange] = Field(description="The first 10,000.")

    @property
    def is_changed(self) -> bool:
        return bool(self.counts.keys() - {"unreadable"})

    @property
    def folder(self) -> str:
        return f"{self.bucket}/{self.prefix}"


class DepositRestoreRequest(Request):
    delete_added: bool = Field(default=False, description="Delete the files that came later.")


class CertificateRequest(Request):
    bucket: str
    prefix: str = ""


class Certificate(Signed):
    kind: Literal["certificate"] = "certificate"
    version: int = 1
    cluster_id: str
    at: datetime
    bucket: str
    prefix: str
    file_count: int
    size: int
    checked_at: datetime | None = Field(description="Since then, every byte has been audited.")
    files_damaged: int = Field(description="They can be read, and wait for a repair.")
    files_lost: int
    nodes_away: list[str] = Field(description="They hold a part of it, and do not answer.")
    deposits: list[DepositCheck]
    repair_count: int
    repairs: list[Event] = Field(description="The last few.")
    log: LogHead | None
    signer: str = Field(description="A hint only: get the key elsewhere.")
    signature: str | None = None

    @property
    def folder(self) -> str:
        return f"{self.bucket}/{self.prefix}"

    @property
    def is_as_delivered(self) -> bool:
        listed = sum(it.file_count for it in self.deposits)
        return listed == self.file_count > 0 and not any(it.counts for it in self.deposits)

    @property
    def is_good(self) -> bool:
        is_changed = any(it.counts for it in self.deposits)
        is_damaged = self.files_damaged or self.files_lost or self.nodes_away
        return bool(self.checked_at) and not (is_changed or is_damaged)
