"""The one door for gateways: all that they may import of the store."""

from nacre_core.wire.files import PARTS_MAX
from nacre_store.admin.administration import Administration
from nacre_store.admin.keys import AccessKeys, SignOuts
from nacre_store.admin.membership import Membership
from nacre_store.admin.outsiders import Outsiders
from nacre_store.backend import Backend, open_backend
from nacre_store.catalog.admin.log import Filter as LogFilter
from nacre_store.catalog.namespace.extras import (
    Algorithm,
    ChecksumType,
    CorsRule,
    Description,
    Extras,
    PublicBlocks,
    Sharing,
    UploadPlan,
)
from nacre_store.catalog.namespace.joined_parts import JoinedPart
from nacre_store.catalog.namespace.listing import SEARCHED_KEYS_MAX, Listing, Query
from nacre_store.catalog.namespace.public import closed as not_public
from nacre_store.catalog.namespace.records import Stored
from nacre_store.catalog.namespace.uploads import Part, UploadRecord
from nacre_store.catalog.schema import moment
from nacre_store.cluster.access import ANONYMOUS, Access
from nacre_store.cluster.context import Settings
from nacre_store.cluster.keyring import Keyring
from nacre_store.deposits.view import Deposits
from nacre_store.errors import (
    AbsentError,
    AclsOffError,
    BucketStateError,
    DigestMismatchError,
    HiddenError,
    InvalidPartError,
    MarkerError,
    NoSuchKeyError,
    PartNumberError,
    PartOrderError,
    PartTooSmallError,
    QuotaError,
    SizeMismatchError,
    UploadNotFoundError,
    VersionNotFoundError,
)
from nacre_store.health.safety import Safety, State
from nacre_store.health.troubles import Troubles
from nacre_store.objects.commit import Target
from nacre_store.objects.completion import Completion, NamedPart
from nacre_store.objects.conditions import Conditions, modified
from nacre_store.objects.copies import Source
from nacre_store.objects.links import Links
from nacre_store.objects.multipart import Multipart
from nacre_store.objects.revision import Wanted
from nacre_store.objects.store import Store
from nacre_store.objects.version_view import Deletion
from nacre_store.pages.edits import Edit
from nacre_store.streams import checksums
from nacre_store.streams.incoming import Claim, Incoming

__all__ = [
    "ANONYMOUS",
    "PARTS_MAX",
    "SEARCHED_KEYS_MAX",
    "AbsentError",
    "Access",
    "AccessKeys",
    "AclsOffError",
    "Administration",
    "Algorithm",
    "Backend",
    "BucketStateError",
    "ChecksumType",
    "Claim",
    "Completion",
    "Conditions",
    "CorsRule",
    "Deletion",
    "Deposits",
    "Description",
    "DigestMismatchError",
    "Edit",
    "Extras",
    "HiddenError",
    "Incoming",
    "InvalidPartError",
    "JoinedPart",
    "Keyring",
    "Links",
    "Listing",
    "LogFilter",
    "MarkerError",
    "Membership",
    "Multipart",
    "NamedPart",
    "NoSuchKeyError",
    "Outsiders",
    "Part",
    "PartNumberError",
    "PartOrderError",
    "PartTooSmallError",
    "PublicBlocks",
    "Query",
    "QuotaError",
    "Safety",
    "Settings",
    "Sharing",
    "SignOuts",
    "SizeMismatchError",
    "Source",
    "State",
    "Store",
    "Stored",
    "Target",
    "Troubles",
    "UploadNotFoundError",
    "UploadPlan",
    "UploadRecord",
    "VersionNotFoundError",
    "Wanted",
    "checksums",
    "modified",
    "moment",
    "not_public",
    "open_backend",
]
