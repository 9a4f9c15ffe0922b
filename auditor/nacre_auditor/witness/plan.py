"""What a witness is told to do."""

from dataclasses import dataclass

from nacre_auditor.outside.route import Route
from nacre_core.wire.grants import Grant


@dataclass(frozen=True)
class Plan:
    grant: Grant  # whose signer is the key that the witness was given
    route: Route
    period_s: float
    intake_bytes_per_s: float
    alert_share: float
    webhook_url: str | None
