"""Nacre's Python SDK. The names in `__all__` are its whole public surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nacre_core import __version__
from nacre_core.wire.errors import (
    AuthenticationError,
    BucketNotFoundError,
    ConflictError,
    DataLostError,
    ForbiddenError,
    IntegrityError,
    InvalidRequestError,
    NacreError,
    NotFoundError,
    ObjectNotFoundError,
    PreconditionFailedError,
    RangeNotSatisfiableError,
    SetupError,
    TooLargeError,
    UnavailableError,
    UnreachableError,
)

if TYPE_CHECKING:
    from nacre.sdk.async_client import AsyncClient, AsyncDownload
    from nacre.sdk.client import Client, Download
    from nacre.sdk.edits import Edit
    from nacre.sdk.files import AsyncFile
    from nacre_core.wire.access_keys import AccessKey, AdminSecrets, NewAccessKey, RevokedKey
    from nacre_core.wire.api import (
        Bucket,
        Checksum,
        Collection,
        NodeInfo,
        ObjectDetail,
        ObjectInfo,
        ObjectPage,
        Status,
    )
    from nacre_core.wire.deposits import (
        Certificate,
        Deposit,
        DepositChange,
        DepositCheck,
        DepositedFile,
        Receipt,
    )
    from nacre_core.wire.edits import MonitorState, Patching, Tuning
    from nacre_core.wire.events import Event, EventPage, LogHead
    from nacre_core.wire.files import FileInfo
    from nacre_core.wire.grants import Grant, GrantInfo, Revocation
    from nacre_core.wire.operations import Histories, HistoryChange, Identity, Job, Snapshot
    from nacre_core.wire.reports import (
        AuditSummary,
        CatalogCheck,
        Detection,
        Finding,
        ObjectName,
        Report,
        RowFinding,
    )
    from nacre_core.wire.rules import Expiry, LifecycleRule, Lock, ObjectLock
    from nacre_core.wire.sharing import Link, Opening, Publicity
    from nacre_core.wire.versions import (
        Restoration,
        Restored,
        RestoreStep,
        VersionInfo,
        VersionPage,
    )

__all__ = [
    "AccessKey",
    "AdminSecrets",
    "AsyncClient",
    "AsyncDownload",
    "AsyncFile",
    "AuditSummary",
    "AuthenticationError",
    "Bucket",
    "BucketNotFoundError",
    "CatalogCheck",
    "Certificate",
    "Checksum",
    "Client",
    "Collection",
    "ConflictError",
    "DataLostError",
    "Deposit",
    "DepositChange",
    "DepositCheck",
    "DepositedFile",
    "Detection",
    "Download",
    "Edit",
    "Event",
    "EventPage",
    "Expiry",
    "FileInfo",
    "Finding",
    "ForbiddenError",
    "Grant",
    "GrantInfo",
    "Histories",
    "HistoryChange",
    "Identity",
    "IntegrityError",
    "InvalidRequestError",
    "Job",
    "LifecycleRule",
    "Link",
    "Lock",
    "LogHead",
    "MonitorState",
    "NacreError",
    "NewAccessKey",
    "NodeInfo",
    "NotFoundError",
    "ObjectDetail",
    "ObjectInfo",
    "ObjectLock",
    "ObjectName",
    "ObjectNotFoundError",
    "ObjectPage",
    "Opening",
    "Patching",
    "PreconditionFailedError",
    "Publicity",
    "RangeNotSatisfiableError",
    "Receipt",
    "Report",
    "Restoration",
    "RestoreStep",
    "Restored",
    "Revocation",
    "RevokedKey",
    "RowFinding",
    "SetupError",
    "Snapshot",
    "Status",
    "TooLargeError",
    "Tuning",
    "UnavailableError",
    "UnreachableError",
    "VersionInfo",
    "VersionPage",
    "__version__",
]

# Loaded on first use, so that a node's process does not pay for httpx.
_HOMES = (
    "nacre_core.wire.access_keys",
    "nacre_core.wire.api",
    "nacre_core.wire.deposits",
    "nacre_core.wire.edits",
    "nacre_core.wire.events",
    "nacre_core.wire.files",
    "nacre_core.wire.grants",
    "nacre_core.wire.operations",
    "nacre_core.wire.reports",
    "nacre_core.wire.rules",
    "nacre_core.wire.sharing",
    "nacre_core.wire.versions",
    "nacre.sdk.client",
    "nacre.sdk.async_client",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home in _HOMES if name in __all__ else ():
            if hasattr(module := import_module(home), name):
                return getattr(module, name)
        raise AttributeError(f"module 'nacre' has no attribute {name!r}")
