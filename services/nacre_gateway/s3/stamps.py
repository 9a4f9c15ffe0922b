"""The headers that say which version a reply is about, and when that expires."""

from email.utils import format_datetime
from urllib.parse import quote

from nacre_store.api import Stored

VERSION_HEADER = "x-amz-version-id"


def version(stored: Stored, header: str = VERSION_HEADER) -> dict[str, str]:
    return {header: stored.s3_id} if stored.outlook.is_versioned else {}


def of_version(stored: Stored) -> dict[str, str]:
    return version(stored) | _expiration(stored)


def of_write(stored: Stored) -> dict[str, str]:
    """S3 names no id for a write while versioning is suspended."""
    return (version(stored) if stored.info.version else {}) | _expiration(stored)


def _expiration(stored: Stored) -> dict[str, str]:
    if (due := stored.outlook.expiry) is None:
        return {}
    date = format_datetime(due.at, usegmt=True)
    return {"x-amz-expiration": f'expiry-date="{date}", rule-id="{quote(due.rule)}"'}
