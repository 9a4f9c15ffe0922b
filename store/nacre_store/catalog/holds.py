"""Why a catalog may be on *hold*, when it takes no change and nothing is deleted from nodes."""

RECOVERING = "A recovery is under way."
BEHIND = (
    "The catalog is older than the journal on the nodes, and is catching up. Until then nothing "
    "is read or written."
)
TWO_HISTORIES = (
    "The nodes hold changes from a second history of the catalog, so nothing is written or "
    "deleted. See them with `nacre catalog histories`, which can also take them over."
)
OLDER = (
    "The catalog is older than what the nodes last saw, and they have no journal from that time. "
    "So nothing is written or deleted. Rebuild it with `nacre recover`, or keep it with "
    "`nacre gc --accept-catalog`."
)
CORRUPT = (
    "The catalog's database is damaged beyond what an audit can mend. Stop the gateways and "
    "auditors, and rebuild it from the nodes with `nacre recover`."
)
