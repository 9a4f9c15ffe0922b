"""A cluster's directory: master key, catalog and nodes, made in that order.

So a start that was cut short is finished by the next, and a fresh key or catalog is never put
over old data.
"""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Connection

from nacre.sdk.discovery import LOCK_FILE
from nacre_core.coding.profile import Profile
from nacre_core.crypto import authority, key_file
from nacre_core.crypto.keys import MasterKey
from nacre_core.runtime.process import files
from nacre_core.wire.access_keys import AdminSecrets
from nacre_core.wire.errors import SetupError
from nacre_core.wire.events import ADMINISTRATOR
from nacre_core.wire.names import DEFAULT_PROFILE
from nacre_node import identity
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster, duty, jobs, nodes
from nacre_store.catalog.admin.cluster import ClusterRecord
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine import events, integrity
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.storage import garbage, segments
from nacre_store.catalog.storage.segments import SEGMENTS_PER_PAGE
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster import spreading
from nacre_store.cluster.context import identify
from nacre_store.cluster.keyring import Admin

LOCAL_ZONE = "local"


@dataclass(frozen=True)
class Layout:
    root: Path
    other_catalog: str | None = field(default=None, repr=False)

    @property
    def master_key(self) -> Path:
        return self.root / "master.key"

    @property
    def catalog(self) -> Path:
        return self.root / "catalog.db"

    @property
    def location(self) -> str:
        return self.other_catalog or str(self.catalog)

    @property
    def is_used(self) -> bool:
        """Empty folders, with no key beside them, are disks that have been mounted for it."""
        marks = (f"*/{identity.FILE_NAME}", "*/fragments", *["*"] * self.master_key.exists())
        return any(any(self.nodes.glob(mark)) for mark in marks)

    @property
    def nodes(self) -> Path:
        return self.root / "nodes"

    @property
    def own_nodes(self) -> Path:
        """Names those that `nacre up` runs, whatever their zones have been changed to."""
        return self.root / "own-nodes"

    @contextlib.contextmanager
    def writable(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = (
                "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
            )
            raise SetupError(
                f"Cannot write to {error.filename or self.root}: {cause}. "
                "Choose another directory with --data, or mend this one."
            ) from error

    def lock(self) -> int:
        with self.writable():
            files.make_directories(self.root)
            return files.lock(self.root / LOCK_FILE, "`nacre up`")


class Setup:
    """Opens a directory's key and catalog, and makes them if the directory has never been used."""

    def __init__(self, layout: Layout, profile: Profile | None) -> None:
        self._layout = layout
        used = layout.is_used
        # After a crash, a backup may have been copied in beside a log that is not its own.
        has_crashed = not layout.other_catalog and Path(f"{layout.catalog}-wal").exists()
        if used:
            key_file.load(layout.master_key)  # so that its absence is named first
        self.made_key = False
        self._catalog = Catalog(layout.location, create=not used)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.close)
            if has_crashed:
                self._require_sound()
            if not used and self._catalog.read_now(cluster.identity) is None:
                self._found(profile or Profile.parse(DEFAULT_PROFILE))
            self.record: ClusterRecord
            self.master: MasterKey
            self.record, self.master = identify(self._catalog, layout.master_key)
            self.nodes = {node.name: node for node in self._catalog.read_now(nodes.every)}
            self.profile = profile or Profile.parse(self.record.default_profile)
            on_failure.pop_all()

    def close(self) -> None:
        self._catalog.close()

    @property
    def token(self) -> str:
        return self.master.admin_token(self.record.token_salt)

    def enrol(
        self,
        addresses: Mapping[str, tuple[str, str]],
        replace: Collection[str] = (),
        *,
        rebalance: bool = False,
        local: bool = False,
    ) -> dict[str, str]:
        """Records each node's URL and zone. Returns why, for each node that must stay down."""
        if not self.nodes or str(self.profile) != self.record.default_profile:
            self.profile.require_nodes(len({*addresses, *self.nodes}))
        problems = {}

        def enter(db: Connection) -> None:
            for name, (url, zone) in addresses.items():
                try:
                    node_id = self._identify_node(name, url, replace=name in replace)
                except SetupError as error:
                    problems[name] = error.detail
                    if name not in self.nodes:
                        continue
                    node_id = self.nodes[name].id
                state = self.nodes[name].state if name in self.nodes else "active"
                node = NodeRecord(node_id, name, url, zone, state, local)
                if name in replace and name not in problems:
                    _replace(db, self.nodes[name], node)
                elif name in self.nodes or not nodes.is_taken(db, node):  # else an audit mends it
                    nodes.save(db, node)
            cluster.change(db, default_profile=str(self.profile))
            # Whoever held a lease is gone, since the directory's lock is ours.
            garbage.end_leases(db)
            duty.vacate(db)
            if rebalance and self.nodes and addresses.keys() - self.nodes.keys():
                jobs.ask_for(db, "rebalance")

        def step(db: Connection) -> None:
            with spreading.changing_nodes(db):
                enter(db)

        self._catalog.write_aside_now(step)
        return problems

    def _found(self, profile: Profile) -> None:
        path = self._layout.master_key
        self.made_key = not path.exists()
        master = key_file.create(path) if self.made_key else key_file.load(path)
        self._catalog.unlock(master, cluster_id := cluster.new_id())
        self._catalog.write_aside_now(cluster.create, cluster_id, master.id, str(profile))
        files.sync_directory(self._layout.root)

    def _require_sound(self) -> None:
        with self._catalog.transaction(writing=False) as db:
            if fault := integrity.fault(db):
                raise SetupError(
                    f"SQLite finds fault with {self._catalog.name}: {fault}. {holds.CORRUPT}"
                )

    def _identify_node(self, name: str, url: str, *, replace: bool) -> bytes:
        directory, known = self._layout.nodes / name, self.nodes.get(name)
        if not replace and (directory / identity.FILE_NAME).exists():
            found = identity.load(directory)
            node_id = known.id if known else bytes.fromhex(found.node_id)
            if (found.name, found.secret) != (
                name,
                self.master.node_secret(self.record.id, node_id),
            ):
                raise SetupError(
                    f"{directory} belongs to another node or cluster. Put the right disk there. If "
                    f"it is the disk that replaced {name}'s, start with `--replace {name}` again."
                )
            return node_id
        if known and not replace:
            raise SetupError(
                f"{directory} has no {identity.FILE_NAME}. Mount its disk; or, if the disk is new, "
                f"start with `--replace {name}` to have it filled."
            )
        if owner := self._other_owner(name):
            raise SetupError(
                f"{directory} holds the disk of {owner}, so it was not replaced. Mount that in "
                "its own place, and an empty disk here."
            )
        node_id = cluster.new_id()
        identity.save(
            directory, authority.identity(self.master, self.record.id, node_id, name, url)
        )
        return node_id

    def _other_owner(self, name: str) -> str | None:
        """Of the disk in this node's place, which may be the only copy of its owner's secret."""
        try:
            found = identity.load(self._layout.nodes / name)
        except SetupError:
            return None
        if found.cluster_id != self.record.id.hex():
            return f"another cluster's {found.name}"
        others = (it for it in self.nodes.values() if it.name != name)
        return next((it.name for it in others if it.id.hex() == found.node_id), None)


def admin_secrets(location: str, master_key: Path, *, rotate: bool) -> AdminSecrets:
    """With no gateway at hand. The entry of a rotation is shipped by the next service that runs."""
    with contextlib.closing(Catalog(location)) as catalog:
        record, master = identify(catalog, master_key)
        salt = catalog.write_aside_now(cluster.renew_salt) if rotate else record.token_salt
    return Admin.of(master, salt).secrets.model_copy(update={"journalled": not rotate})


def _replace(db: Connection, old: NodeRecord, new: NodeRecord) -> None:
    """Under a new id, so that the old disk's secret and certificate open nothing."""
    nodes.renew(db, old, node_id := new.id)
    nodes.save(db, new)
    cluster.set_state(db, lacks_copies=True)
    events.note(db, ADMINISTRATOR, "node-replaced", detail=new.name)
    after = b""
    while page := segments.page(db, segments.Scope(node_id=node_id), after, SEGMENTS_PER_PAGE):
        for placed in page:
            own = [fragment.name for fragment in placed.fragments if fragment.node_id == node_id]
            segments.set_written(db, own, written=False)
            gone = sum(it.name in own or not it.written for it in placed.fragments)
            repairs.notice(db, placed.segment.id, placed.segment.geometry.margin(gone))
        after = page[-1].segment.id
