"""The REST calls for links and for public reading. See `calls`."""

from nacre.sdk.calls import bucket_path, document, object_path
from nacre.sdk.exchange import Call, whole
from nacre_core.wire import names
from nacre_core.wire.sharing import LINK_LIFE_S, Link, LinkRequest, PublicChange, Publicity


def share(
    bucket: str, key: str, *, life_s: float = LINK_LIFE_S, version: str | None = None
) -> Call[Link]:
    """A link to one version, for anyone who gets it."""
    asked = document(LinkRequest, life_s=life_s, version=version)
    return Call("POST", object_path(bucket, key, "links"), whole(Link), content=asked)


def public(bucket: str) -> Call[Publicity]:
    return Call("GET", f"{bucket_path(bucket)}/public", whole(Publicity))


def open_public(
    bucket: str, path: str = "", *, listing: bool = False, old_versions: bool = False
) -> Call[Publicity]:
    """Lets anyone read a key, a folder (which ends in a slash), or the whole bucket."""
    return _change(bucket, "open", path, listing=listing, old_versions=old_versions)


def close_public(bucket: str, path: str = "") -> Call[Publicity]:
    """All that is public there, however it was opened."""
    return _change(bucket, "close", path)


def block_public(bucket: str, *, is_on: bool = True) -> Call[Publicity]:
    return _change(bucket, "block" if is_on else "unblock", "")


def _change(bucket: str, action: str, path: str, **flags: bool) -> Call[Publicity]:
    asked = document(PublicChange, action=action, path=names.check_prefix(path), **flags)
    return Call(
        "POST", f"{bucket_path(bucket)}/public", whole(Publicity), content=asked, patient=True
    )
