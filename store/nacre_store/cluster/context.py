"""What a trusted process holds while it runs: catalog, master key, nodes and memory."""

from dataclasses import dataclass
from pathlib import Path

from nacre_core.crypto import key_file
from nacre_core.crypto.keys import MasterKey
from nacre_core.runtime.process.budget import Budget
from nacre_core.wire.errors import SetupError
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin.cluster import ClusterRecord
from nacre_store.catalog.backup import sealing
from nacre_store.catalog.engine import outbox
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.migrations import LOSS_ADVICE
from nacre_store.cluster.chooser import Chooser
from nacre_store.cluster.keyring import Keyring
from nacre_store.cluster.roster import Roster
from nacre_store.cluster.shipper import Shipper
from nacre_store.errors import DamagedRowError


@dataclass(frozen=True)
class Settings:
    catalog: str
    master_key: Path
    memory_mib: int
    lease_s: float
    node_deadline_s: float
    workers: int = 1  # the processes of this service
    public_url: str | None = None


@dataclass(frozen=True)
class Cluster:
    id: bytes
    keyring: Keyring
    catalog: Catalog
    master: MasterKey
    roster: Roster
    chooser: Chooser
    shipper: Shipper
    lease_s: float
    # Apart, so that reads never wait for uploads, and plaintext can always get room to be coded.
    upload_memory: Budget
    coding_memory: Budget
    read_memory: Budget
    public_url: str | None = None


def identify(catalog: Catalog, key_path: Path) -> tuple[ClusterRecord, MasterKey]:
    """Unlocks the catalog, and finishes its upgrade. Refuses a key that is not its own."""
    master = key_file.load(key_path)
    if (found := catalog.read_now(cluster_table.identity)) is None:
        raise SetupError(f"The catalog {catalog.name} is empty. {LOSS_ADVICE}")
    cluster_id, key_id = found
    catalog.unlock(master, cluster_id)
    if key_id != master.id and catalog.read_now(outbox.find_head) is None:
        raise SetupError(
            f"The master key {key_path} is not the one that wrote this cluster's data. "
            f"{key_file.RESTORE_ADVICE}"
        )
    if catalog.read_now(cluster_table.state).hold == holds.RECOVERING:
        raise SetupError(
            f"The recovery of {catalog.name} was cut short. Run `nacre recover` again."
        )
    sealing.seal_all(catalog)
    try:
        return catalog.read_now(cluster_table.get), master
    except DamagedRowError:
        raise SetupError(
            f"{catalog.name} has a damaged record of its cluster. {holds.CORRUPT}"
        ) from None
