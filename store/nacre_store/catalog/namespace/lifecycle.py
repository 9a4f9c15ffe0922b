"""What a bucket's lifecycle rules say about one version."""

import math
from collections.abc import Sequence

from nacre_core.wire.rules import DAY_S, Expiry, LifecycleRule
from nacre_store.catalog.namespace.records import Stored
from nacre_store.catalog.schema import moment


def applies(rule: LifecycleRule, stored: Stored) -> bool:
    size = stored.info.size
    return (
        rule.enabled
        and stored.info.key.startswith(rule.prefix or "")
        and rule.tags.items() <= stored.extras.tags.items()
        and (rule.size_over is None or size > rule.size_over)
        and (rule.size_under is None or size < rule.size_under)
    )


def days_after(at: float, days: int) -> float:
    """As S3 counts: up to the next midnight in UTC."""
    return float(DAY_S * (math.ceil(at / DAY_S) + days))


def expires_at(rule: LifecycleRule, stored: Stored) -> float | None:
    """For as long as it is current."""
    if not applies(rule, stored):
        return None
    if rule.expire_days:
        return days_after(stored.info.modified_at.timestamp(), rule.expire_days)
    return rule.expire_on.timestamp() if rule.expire_on else None


def expiry(rules: Sequence[LifecycleRule], stored: Stored) -> Expiry | None:
    due = [(at, rule.id) for rule in rules if (at := expires_at(rule, stored)) is not None]
    return Expiry(at=moment(min(due)[0]), rule=min(due)[1]) if due else None
