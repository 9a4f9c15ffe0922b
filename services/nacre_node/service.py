"""The node's routes."""

import contextlib
import hmac
import math
import threading
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from nacre_core import __version__
from nacre_core.buffers import KIB, MIB
from nacre_core.coding.geometry import SEGMENT_BYTES_MAX
from nacre_core.field import kernel
from nacre_core.format import proof
from nacre_core.nodes.steps import Step
from nacre_core.runtime.process import files
from nacre_core.runtime.process.budget import WAIT_S_MAX, busy
from nacre_core.wire import documents, errors
from nacre_core.wire import node as wire
from nacre_core.wire.names import HEALTH_PATH, READY_PATH
from nacre_core.wire.node import FragmentName
from nacre_core.wire.operations import Identity
from nacre_node import answering, receiving
from nacre_node.disk import Disk
from nacre_node.exchange import Reply, Request
from nacre_node.grants import Grants
from nacre_node.journal import Journal
from nacre_node.proof_jobs import ProofJobs
from nacre_node.scrub import Scrub
from nacre_node.sequence import SequenceMark

_FRAGMENTS_PATH = "/v1/fragments/"
_OPEN_PATHS = (HEALTH_PATH, READY_PATH, wire.INTRODUCTION_PATH)
_FRAGMENT_BYTES_MAX = SEGMENT_BYTES_MAX + 2 * MIB
_UNCOUNTED_BYTES_MAX = 128 * KIB
_DONE = Reply(HTTPStatus.NO_CONTENT)


class _Share:
    """What one kind of caller may use at once, so that an outsider cannot starve the owner."""

    def __init__(self, memory_bytes: int, document_bytes_max: int, challenges: int) -> None:
        self.document_bytes_max = document_bytes_max
        self.challenges = threading.Semaphore(challenges)
        self.proofs = ProofJobs(memory_bytes // 2)
        self._total_bytes = self._free_bytes = memory_bytes
        self._freed = threading.Condition()

    def reserve(self, held: contextlib.ExitStack, size: int, limit_bytes: int) -> None:
        """Waits for memory, which the call then holds to its end."""
        if size > (limit_bytes := min(limit_bytes, self._total_bytes)):
            raise errors.TooLargeError(f"That is too much. Keep within {limit_bytes} bytes.")
        if size > _UNCOUNTED_BYTES_MAX:
            with self._freed:
                if not self._freed.wait_for(lambda: self._free_bytes >= size, WAIT_S_MAX):
                    raise busy("transfers")
                self._free_bytes -= size
            held.callback(self._release, size)

    def _release(self, size: int) -> None:
        with self._freed:
            self._free_bytes += size
            self._freed.notify_all()


class _Call(NamedTuple):
    request: Request
    held: contextlib.ExitStack
    grant_id: str | None
    share: _Share


class Node:
    def __init__(
        self,
        directory: Path,
        identity: Identity,
        scrub_period_s: float | None,
        disk_type: type[Disk] = Disk,
    ) -> None:
        """Without a period, the node does not scrub."""
        files.lock(directory / "lock", "`nacre node`")
        self._identity = identity
        self._disk = disk_type(directory)
        self._mark = SequenceMark(directory)
        self._journal = Journal(directory)
        self._grants = Grants(identity)
        self._scrub = Scrub(directory, self._disk, scrub_period_s or math.inf)
        self._scrubs = scrub_period_s is not None
        self._own = _Share(128 * MIB, 8 * MIB, challenges=16)
        self._outsiders = _Share(32 * MIB, MIB, challenges=4)
        self._routes: dict[tuple[str, str], Callable[[_Call], Reply]] = {
            ("PUT", _FRAGMENTS_PATH): self._put,
            ("PATCH", _FRAGMENTS_PATH): self._put,
            ("POST", wire.READS_PATH): self._read,
            ("POST", wire.CHALLENGES_PATH): self._challenge,
            ("POST", wire.PROOFS_PATH): self._prove,
            ("POST", "/v1/maps"): self._maps,
            ("POST", "/v1/scrub-findings"): self._scrub_findings,
            ("POST", "/v1/revocations"): self._revoke,
            ("POST", "/v1/sizes"): self._sizes,
            ("POST", "/v1/copies"): self._copies,
            ("POST", "/v1/deletions"): self._delete,
            ("POST", "/v1/headers"): self._headers,
            ("GET", "/v1/inventory"): self._inventory,
            ("POST", wire.JOURNAL_PATH): self._append,
            ("GET", wire.JOURNAL_PATH): self._volumes,
            ("GET", f"{wire.JOURNAL_PATH}/volume"): self._volume,
            ("POST", f"{wire.JOURNAL_PATH}/trim"): self._trim,
            ("GET", "/v1/status"): self._status,
            ("GET", wire.INTRODUCTION_PATH): self._introduce,
            ("GET", HEALTH_PATH): lambda _: Reply.of(b"ok\n"),
            ("GET", READY_PATH): self._ready,
        }

    async def upkeep(self) -> None:
        if self._scrubs:
            await self._scrub.run()

    def answer(self, request: Request, held: contextlib.ExitStack) -> Reply:
        grant_id = None if request.path in _OPEN_PATHS else self._admit(request)
        path = _FRAGMENTS_PATH if request.path.startswith(_FRAGMENTS_PATH) else request.path
        if (route := self._routes.get((request.method, path))) is None:
            raise errors.NotFoundError("A node has no such route.")
        return route(_Call(request, held, grant_id, self._outsiders if grant_id else self._own))

    def _admit(self, request: Request) -> str | None:
        """The id of the caller's grant, if it has only that."""
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "grant":
            return self._grants.admit(request.path, token)
        is_own = hmac.compare_digest(token.encode(), self._identity.secret.encode())
        if scheme.lower() != "bearer" or not is_own:
            raise errors.AuthenticationError(
                "A node answers only its own cluster's gateways and auditors."
            )
        sequence = request.headers.get(wire.SEQUENCE_HEADER, "")
        if sequence.isdecimal() and len(sequence) <= 18:
            self._mark.see(int(sequence))
        return None

    def _put(self, call: _Call) -> Reply:
        name = FragmentName.parse(call.request.path.removeprefix(_FRAGMENTS_PATH))
        content = self._body(call, _FRAGMENT_BYTES_MAX)
        if call.request.method == "PUT":
            receiving.store(self._disk, name, content, in_reserve=call.request.query == "reserve")
        else:
            receiving.mend(self._disk, name, content, holes=call.request.query == "holes")
        self._mark.write()
        return _DONE

    def _read(self, call: _Call) -> Reply:
        asked = self._document(call, wire.Reads).fragments
        opened = self._grants.opened(self._disk, call.grant_id, asked)
        selected = [answering.selected(each) for each in asked]
        total = sum(len(stripes) * segment.record_bytes for _, segment, stripes in selected)
        call.share.reserve(call.held, total, _FRAGMENT_BYTES_MAX)
        pieces = answering.read(opened, selected, call.held)
        return Reply(HTTPStatus.OK, sum(map(len, pieces)), pieces)

    def _challenge(self, call: _Call) -> Reply:
        challenge = self._document(call, wire.Challenge)
        opened = self._open_for(call, challenge)
        with call.share.challenges:
            return Reply.of(answering.answer(opened, challenge))

    def _prove(self, call: _Call) -> Reply:
        step = Step.unpack(bytes(self._body(call, call.share.document_bytes_max)))
        opened = self._open_for(call, step.challenge)
        with call.share.challenges:
            return Reply.of(call.share.proofs.answer(opened, step))

    def _open_for(self, call: _Call, challenge: wire.Challenge) -> answering.Files:
        opened = self._grants.opened(self._disk, call.grant_id, challenge.fragments)
        if call.grant_id:  # whose holder could name so many keys that the proofs fill the memory
            lengths = proof.lengths(answering.selected(it)[1] for it in challenge.fragments)
            call.share.reserve(call.held, sum(lengths.values()), _FRAGMENT_BYTES_MAX)
        return opened

    def _maps(self, call: _Call) -> Reply:
        selected = [answering.selected(each) for each in self._document(call, wire.Reads).fragments]
        return Reply.json(answering.maps(self._disk, selected))

    def _scrub_findings(self, _call: _Call) -> Reply:
        return Reply.json(wire.Names(names=self._scrub.take_findings()))

    def _revoke(self, call: _Call) -> Reply:
        self._grants.learn(self._document(call, wire.Revocations).grant_ids)
        return _DONE

    def _sizes(self, call: _Call) -> Reply:
        return Reply.json(wire.Sizes(sizes=self._disk.sizes(self._names(call))))

    def _copies(self, call: _Call) -> Reply:
        names = self._disk.copies(self._document(call, wire.SegmentName).id)
        return Reply.json(wire.Names(names=names[: wire.BATCH_FRAGMENTS_MAX]))

    def _delete(self, call: _Call) -> Reply:
        return Reply.json(wire.Sizes(sizes=self._disk.delete(self._names(call))))

    def _headers(self, call: _Call) -> Reply:
        return Reply.json(answering.headers(self._disk, self._names(call)))

    def _inventory(self, call: _Call) -> Reply:
        return Reply.json(self._disk.inventory(unquote(call.request.query.removeprefix("after="))))

    def _append(self, call: _Call) -> Reply:
        content = bytes(self._body(call, call.share.document_bytes_max))
        self._disk.require_mounted()
        self._journal.append(content)
        return _DONE

    def _volumes(self, _call: _Call) -> Reply:
        self._disk.require_mounted()
        return Reply.json(wire.Volumes(numbers=self._journal.numbers()[-wire.VOLUMES_MAX :]))

    def _volume(self, call: _Call) -> Reply:
        if not (call.request.query.isdecimal() and len(call.request.query) <= 17):
            raise errors.InvalidRequestError("Give the volume's number as the query.")
        self._disk.require_mounted()
        return Reply.of(b"".join(self._journal.entries(int(call.request.query))))

    def _trim(self, call: _Call) -> Reply:
        first_volume = self._document(call, wire.Trim).first_volume
        self._disk.require_mounted()
        self._journal.trim(first_volume)
        return _DONE

    def _status(self, _call: _Call) -> Reply:
        (free, total, lack), revoked = self._disk.space(), self._grants.revoked
        run, resumed_at = "", 0
        with contextlib.suppress(OSError):  # a full disk must still report
            run, resumed_at = self._mark.run()
            self._mark.sync()
        status = wire.NodeStatus(
            free_bytes=free,
            total_bytes=total,
            lack=lack,
            sequence=self._mark.highest,
            run=run,
            resumed_at=resumed_at,
            journal=self._journal.tip,
            disk=self._disk.name(),
            kernel=kernel.active().name,
            version=__version__,
            revocations=None if revoked is None else wire.digest_of(revoked),
            scrub_findings=len(self._scrub.findings),
            scrubbed_at=self._scrub.finished_at,
        )
        return Reply.json(status)

    def _introduce(self, call: _Call) -> Reply:
        host, port = call.request.local_address
        said = wire.Introduction.model_validate(dict(self._identity) | {"host": host, "port": port})
        proof = said.proof_for(self._identity.secret, call.request.query)
        return Reply.json(said.model_copy(update={"proof": proof}))

    def _ready(self, _call: _Call) -> Reply:
        self._disk.require_room(1)
        return Reply.of(b"ok\n")

    def _names(self, call: _Call) -> list[FragmentName]:
        return [FragmentName.parse(name) for name in self._document(call, wire.Names).names]

    def _document(self, call: _Call, model: type[documents.Document]) -> documents.Document:
        return documents.parse(model, bytes(self._body(call, call.share.document_bytes_max)))

    def _body(self, call: _Call, limit_bytes: int) -> memoryview:
        call.share.reserve(call.held, call.request.length, limit_bytes)
        return call.request.body()
