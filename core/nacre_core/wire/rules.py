"""The documents of a bucket's rules for old versions: locks and lifecycle."""

from datetime import UTC, time
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from nacre_core.wire.documents import Reply, Request

Versioning = Literal["enabled", "suspended"]
LockMode = Literal["governance", "compliance"]

DAY_S = 24 * 3600
DEFAULT_UNDO_S = 7 * DAY_S
DAYS_MAX = 36_500
RULES_MAX = 1000

_Days = Annotated[int | None, Field(ge=1, le=DAYS_MAX)]
_Size = Annotated[int | None, Field(ge=0, lt=2**63)]


class ObjectLock(Reply):
    """A bucket's versions can be locked. With `mode`, each new one is, for so long."""

    mode: LockMode | None = None
    days: _Days = None
    years: int | None = Field(default=None, ge=1, le=100)

    @model_validator(mode="after")
    def _has_one_period(self) -> Self:
        if bool(self.days) + bool(self.years) != bool(self.mode):
            raise ValueError("give a mode together with either days or years")
        return self


class LifecycleRule(Reply):
    """It applies to what matches all of its filters. What it removes goes into undo."""

    id: str = Field(min_length=1, max_length=255)
    enabled: bool = True
    prefix: str | None = Field(default=None, max_length=1024)
    tags: dict[str, str] = Field(default={}, max_length=10)
    size_over: _Size = None
    size_under: _Size = None
    expire_days: _Days = None
    expire_on: AwareDatetime | None = Field(default=None, description="A midnight, in UTC.")
    expire_markers: bool | None = Field(default=None, description="Those that hide no version.")
    old_days: _Days = None
    old_kept: int | None = Field(default=None, ge=1, le=100, description="Whatever their age.")
    upload_days: _Days = None
    has_filter: bool = Field(default=True, description="False in S3's older form of a rule.")

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        expiries = [self.expire_days, self.expire_on, self.expire_markers]
        actions = [*expiries, self.old_days, self.old_kept, self.upload_days]
        is_choosy = self.tags or (self.size_over, self.size_under) != (None, None)
        if actions.count(None) == len(actions):
            raise ValueError("give the rule something to expire")
        if expiries.count(None) < len(expiries) - 1:
            raise ValueError("expire by days, or on a date, or delete markers, but by one only")
        if self.expire_on and self.expire_on.astimezone(UTC).time() != time():
            raise ValueError("give the date as a midnight in UTC")
        if is_choosy and (self.expire_markers or self.upload_days):
            raise ValueError("delete markers and uploads have no tags or size to filter by")
        if self.size_under is not None and (self.size_over or 0) >= self.size_under:
            raise ValueError("make the lower size less than the upper")
        return self


class ObjectLockRequest(ObjectLock, Request):
    pass


class LifecycleRuleRequest(LifecycleRule, Request):
    pass


class Lock(Reply):
    """What keeps one version from being removed."""

    mode: LockMode | None = None
    until: AwareDatetime | None = None
    legal_hold: bool | None = Field(default=None, description="Null if it was never set.")

    def __str__(self) -> str:
        parts = ["legal hold"] if self.legal_hold else []
        if self.mode and self.until:
            parts.append(
                f"{self.mode} lock until {self.until.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
            )
        return " and ".join(parts)


class Expiry(Reply):
    at: AwareDatetime
    rule: str
