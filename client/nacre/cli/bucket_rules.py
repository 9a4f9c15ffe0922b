"""A bucket's undo, versioning, lock and lifecycle: from the flags of `mb`, and back into words."""

from typing import TYPE_CHECKING

from nacre.cli.output import counted, local_time, size
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.words import period

if TYPE_CHECKING:
    from nacre_core.wire.api import Bucket
    from nacre_core.wire.rules import LifecycleRule, LockMode, ObjectLock

_OWN_RULE = "nacre-mb"


def lock_of(mode: "LockMode | None", days: int | None) -> "ObjectLock":
    from nacre_core.wire.rules import ObjectLock

    if (mode is None) != (days is None):
        raise InvalidRequestError("Give --lock and --lock-days together.")
    return ObjectLock(mode=mode, days=days)


def with_own_rule(rules: "list[LifecycleRule]", **changed: int | None) -> "list[LifecycleRule]":
    """The flags make one rule, and leave those from S3 alone. A 0 takes its part out."""
    from nacre_core.wire.rules import LifecycleRule

    own = next((rule for rule in rules if rule.id == _OWN_RULE), None)
    parts = {name: getattr(own, name, None) if it is None else it for name, it in changed.items()}
    others = [rule for rule in rules if rule is not own]
    if not (parts := {name: it for name, it in parts.items() if it}):
        return others
    markers = {} if "expire_days" in parts else {"expire_markers": True}
    return [*others, LifecycleRule.model_validate({"id": _OWN_RULE, **parts, **markers})]


def settings_of(bucket: "Bucket") -> list[tuple[str, str]]:
    kept = f"{counted(bucket.undo_count, 'version')} (at most {size(bucket.undo_bytes)} in all)"
    quota = (
        bucket.quota_bytes and f"{size(bucket.quota_bytes)}, with {size(bucket.used_bytes)} used"
    )
    old = f", with {counted(bucket.version_count, 'old version')} or delete markers"
    return [
        ("bucket", bucket.name),
        ("made", local_time(bucket.created_at)),
        ("profile", bucket.profile),
        ("data", f"{size(bucket.size)} in {counted(bucket.object_count, 'object')}"),
        ("undo", f"{period(bucket.undo_s)}; it keeps {kept}" if bucket.undo_s else "off"),
        ("quota", quota or "none"),
        ("versioning", bucket.versioning + old if bucket.versioning else "off"),
        *(("public", it.sentence(bucket.name)) for it in bucket.openings),
        ("object lock", _lock_words(bucket.object_lock)),
        *(
            [("lifecycle", _rule_words(rule)) for rule in bucket.lifecycle]
            or [("lifecycle", "none")]
        ),
    ]


def _lock_words(lock: "ObjectLock | None") -> str:
    if lock is None or lock.mode is None:
        return "off" if lock is None else "on, with no default"
    length = counted(lock.days, "day") if lock.days else counted(lock.years or 0, "year")
    return f"each new version is locked in {lock.mode} mode for {length}"


def _rule_words(rule: "LifecycleRule") -> str:
    old = [
        rule.old_days and f"after {counted(rule.old_days, 'day')}",
        rule.old_kept and f"beyond the newest {rule.old_kept}",
    ]
    parts = [
        rule.prefix and f"below {rule.prefix!r}",
        *(f"tagged {name}={value}" for name, value in rule.tags.items()),
        rule.size_over is not None and f"over {size(rule.size_over)}",
        rule.size_under is not None and f"under {size(rule.size_under)}",
        rule.expire_days and f"objects expire after {counted(rule.expire_days, 'day')}",
        rule.expire_on and f"objects expire on {rule.expire_on:%Y-%m-%d}",
        any(old) and f"old versions go {' and '.join(map(str, filter(None, old)))}",
        rule.expire_markers and "lone delete markers go",
        rule.upload_days and f"uploads are aborted after {counted(rule.upload_days, 'day')}",
    ]
    return (
        f"{rule.id}{' (disabled)' * (not rule.enabled)}: {'; '.join(map(str, filter(None, parts)))}"
    )
