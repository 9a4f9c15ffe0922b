"""The one door for gateways: all that they may import of the store."""

from nacre_store.admin.administration import Administration
from nacre_store.admin.keys import AccessKeys
from nacre_store.admin.membership import Membership
from nacre_store.backend import Backend, open_backend
from nacre_store.catalog.namespace.extras import (
    Algorithm,
    BucketExtras,
    ChecksumType,
    Description,
    Extras,
    UploadPlan,
)
from nacre_store.catalog.namespace.joined_parts import JoinedPart
from nacre_store.catalog.namespace.listing import SEARCHED_KEYS_MAX, Listing, Query
from nacre_store.catalog.namespace.objects import Stored
from nacre_store.catalog.namespace.uploads import Part
from nacre_store.catalog.schema import moment
from nacre_store.cluster.context import Settings
from nacre_store.errors import (
    AbsentError,
    DigestMismatchError,
    InvalidPartError,
    PartNumberError,
    PartOrderError,
    PartTooSmallError,
    SizeMismatchError,
    UploadNotFoundError,
)
from nacre_store.health.safety import Safety, State
from nacre_store.objects.commit import Target
from nacre_store.objects.completion import Completion, NamedPart
from nacre_store.objects.conditions import Conditions, modified
from nacre_store.objects.copies import Source
from nacre_store.objects.multipart import PARTS_MAX, Multipart
from nacre_store.objects.revision import Wanted
from nacre_store.objects.store import Store
from nacre_store.pages.edits import Edit
from nacre_store.streams import checksums
from nacre_store.streams.incoming import Claim, Incoming

__all__ = [
    "PARTS_MAX",
    "SEARCHED_KEYS_MAX",
    "AbsentError",
    "AccessKeys",
    "Administration",
    "Algorithm",
    "Backend",
    "BucketExtras",
    "ChecksumType",
    "Claim",
    "Completion",
    "Conditions",
    "Description",
    "DigestMismatchError",
    "Edit",
    "Extras",
    "Incoming",
    "InvalidPartError",
    "JoinedPart",
    "Listing",
    "Membership",
    "Multipart",
    "NamedPart",
    "Part",
    "PartNumberError",
    "PartOrderError",
    "PartTooSmallError",
    "Query",
    "Safety",
    "Settings",
    "SizeMismatchError",
    "Source",
    "State",
    "Store",
    "Stored",
    "Target",
    "UploadNotFoundError",
    "UploadPlan",
    "Wanted",
    "checksums",
    "modified",
    "moment",
    "open_backend",
]
