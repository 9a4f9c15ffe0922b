"""Object lock: a bucket's configuration, and a version's retention and legal hold."""

from datetime import UTC, datetime

from starlette.responses import Response

from nacre_core.wire.api import BucketSettings
from nacre_core.wire.rules import DAYS_MAX, Lock, LockMode, ObjectLockRequest
from nacre_gateway.s3 import rendering
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_gateway.s3.head import Head
from nacre_gateway.s3.parsing import Element, integer, malformed, timestamp

HEADER_PREFIX = "x-amz-object-lock-"
BYPASS_HEADER = "x-amz-bypass-governance-retention"
ENABLED_HEADER = "x-amz-bucket-object-lock-enabled"

_MODE, _UNTIL, _HOLD = (HEADER_PREFIX + it for it in ("mode", "retain-until-date", "legal-hold"))
_MODES: dict[str, LockMode] = {"GOVERNANCE": "governance", "COMPLIANCE": "compliance"}


def in_headers(head: Head) -> Lock | None:
    given = {name: it for name in (_MODE, _UNTIL, _HOLD) if (it := head.headers.get(name))}
    if (_MODE in given) != (_UNTIL in given):
        raise S3Error("InvalidArgument", f"Give {_MODE} and {_UNTIL} together.")
    mode = head.choice(_MODE, *_MODES) if _MODE in given else None
    is_held = _HOLD in given and head.choice(_HOLD, "ON", "OFF") == "ON"
    if not (mode or is_held):  # so that OFF is harmless where there is no object lock
        return None
    retention = _retention(mode, given[_UNTIL]) if mode else Lock()
    return retention.model_copy(update={"legal_hold": is_held if _HOLD in given else None})


def as_headers(lock: Lock | None) -> dict[str, str]:
    headers = dict[str, str]()
    if lock and lock.mode and lock.until:
        headers |= {_MODE: lock.mode.upper(), _UNTIL: rendering.timestamp(lock.until)}
    if lock and lock.legal_hold is not None:
        headers[_HOLD] = "ON" if lock.legal_hold else "OFF"
    return headers


async def get_configuration(call: Call) -> Response:
    if (own := (await call.store.bucket(call.head.bucket)).info.object_lock) is None:
        raise S3Error("ObjectLockConfigurationNotFoundError", "The bucket has no object lock.")
    default = {"Mode": own.mode and own.mode.upper(), "Days": own.days, "Years": own.years}
    rule = {"DefaultRetention": default} if own.mode else None
    return rendering.reply(
        "ObjectLockConfiguration", {"ObjectLockEnabled": "Enabled", "Rule": rule}
    )


async def put_configuration(call: Call) -> Response:
    document = (await call.required("ObjectLockConfiguration")).only("ObjectLockEnabled", "Rule")
    if document.one("ObjectLockEnabled").text.strip() != "Enabled":
        raise malformed("ObjectLockEnabled must be Enabled, since it cannot be turned off")
    lock = ObjectLockRequest()
    if rule := document.optional("Rule"):
        lock = _default_in(rule.only("DefaultRetention").one("DefaultRetention"))
    settings = BucketSettings(object_lock=lock)
    await call.store.change_bucket(call.head.bucket, settings, needs_versioning=True)
    return Response()


async def get_retention(call: Call) -> Response:
    if (lock := await call.store.lock_of(call.target)).mode is None:
        raise S3Error("NoSuchObjectLockConfiguration", "This version has no retention.")
    return rendering.reply("Retention", {"Mode": lock.mode.upper(), "RetainUntilDate": lock.until})


async def put_retention(call: Call) -> Response:
    document, lock = await call.required("Retention"), Lock()
    if document.all("EventHold") or document.all("EventHoldDuration"):
        raise lacking("event holds")
    if document.children:
        given = document.values(("Mode", "RetainUntilDate"), "Mode", "RetainUntilDate")
        lock = _retention(given["Mode"].strip(), given["RetainUntilDate"])
    await call.store.retain(call.target, lock, bypass=call.head.flag(BYPASS_HEADER))
    return Response()


async def get_legal_hold(call: Call) -> Response:
    if (is_held := (await call.store.lock_of(call.target)).legal_hold) is None:
        raise S3Error("NoSuchObjectLockConfiguration", "This version has no legal hold.")
    return rendering.reply("LegalHold", {"Status": "ON" if is_held else "OFF"})


async def put_legal_hold(call: Call) -> Response:
    status = (await call.required("LegalHold")).values(("Status",), "Status")["Status"].strip()
    if status not in ("ON", "OFF"):
        raise malformed("Status must be ON or OFF")
    await call.store.hold(call.target, is_on=status == "ON")
    return Response()


def _mode(text: str) -> LockMode:
    if text not in _MODES:
        raise malformed("Mode must be GOVERNANCE or COMPLIANCE")
    return _MODES[text]


def _retention(mode: str, text: str) -> Lock:
    lock = Lock(mode=_mode(mode), until=(until := timestamp(text, "the retain-until date")))
    if until <= datetime.now(UTC):
        raise S3Error("InvalidArgument", "The retain-until date has passed. Give a later one.")
    return lock


def _default_in(element: Element) -> ObjectLockRequest:
    if element.all("DefaultEventHold"):
        raise lacking("event holds")
    given = element.values(("Mode", "Days", "Years"), "Mode")
    mode = _mode(given.pop("Mode").strip())
    if len(given) != 1:
        raise malformed("DefaultRetention needs either Days or Years")
    [(unit, text)] = given.items()
    count, most = integer(text, unit), DAYS_MAX if unit == "Days" else 100
    if not 1 <= count <= most:
        raise S3Error("InvalidRetentionPeriod", f"Give {unit} from 1 to {most}.")
    return ObjectLockRequest.model_validate({"mode": mode, unit.lower(): count})
