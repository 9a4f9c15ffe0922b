"""An auditor's settings."""

import time
from dataclasses import dataclass, field

from nacre_store.cluster.roster import Node


@dataclass(frozen=True)
class Policy:
    manual: bool
    pass_period_s: float
    sample_period_s: float
    grace_s: float
    report_retention_days: float  # 0 keeps them for ever
    upload_expiry_s: float
    snapshot_period_s: float
    merge_period_s: float
    move_mib_per_s: float
    webhook_url: str | None = field(repr=False)

    def has_given_up_on(self, node: Node) -> bool:
        """Whether what an absent node holds is to be rebuilt on others."""
        if node.record.state != "active":
            return True
        since = node.history.away_since
        return since is not None and time.time() - since >= self.grace_s
