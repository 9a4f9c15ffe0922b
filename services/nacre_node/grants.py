"""Admits the holders of grants, to challenges and reads of their own segments and nothing else."""

import threading
from collections.abc import Iterable

from nacre_core.wire.errors import ForbiddenError, UnavailableError
from nacre_core.wire.node import FragmentName, Selection
from nacre_core.wire.operations import Identity

_OPEN_TO_GRANTS = ("/v1/challenges", "/v1/reads")


class Grants:
    def __init__(self, identity: Identity) -> None:
        self._public_key = bytes.fromhex(identity.public_key)
        self._node_id = bytes.fromhex(identity.node_id)
        # Not kept on disk: a list from before a stop would lack what was revoked meanwhile.
        self.revoked: set[str] | None = None
        self._learning = threading.Lock()

    def learn(self, revoked: Iterable[str]) -> None:
        """Only ever adds, so a late call with an older list undoes nothing."""
        with self._learning:
            self.revoked = (self.revoked or set()) | set(revoked)

    def admit(self, path: str, right: str) -> str:
        """The grant's id."""
        from nacre_core.nodes import rights  # loads cryptography, which most nodes never need

        if path not in _OPEN_TO_GRANTS:
            raise ForbiddenError("A grant allows challenges and reads, and nothing else.")
        if self.revoked is None:
            raise UnavailableError("The node has not yet heard which grants are revoked. Retry.")
        return rights.check_right(self._public_key, self._node_id, right, self.revoked)

    def require_tickets(self, grant_id: str | None, asked: Iterable[Selection]) -> None:
        if grant_id is not None:
            from nacre_core.nodes import rights

            for each in asked:
                segment_id = FragmentName.parse(each.name).segment_id
                rights.check_ticket(self._public_key, grant_id, segment_id, each.ticket)
