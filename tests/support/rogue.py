"""Runs the real `nacre`, made to die, lie or hurry: `rogue.py MODE[:ARGUMENT] COMMAND...`.

These faults reach inside a service, so they live here and not in `nacre chaos`.
"""

import asyncio
import functools
import inspect
import itertools
import os
import signal
import sys
import threading
import time
from pathlib import Path

# A process frozen inside a transaction would hold SQLite's lock against all the others.
_committing = threading.Lock()


def around(owner, name, before=lambda: None, after=lambda: None):
    original = getattr(owner, name)

    @functools.wraps(original)
    def blocking(*arguments, **options):
        before()
        result = original(*arguments, **options)
        after()
        return result

    @functools.wraps(original)
    async def waiting(*arguments, **options):
        before()
        result = await original(*arguments, **options)
        after()
        return result

    setattr(owner, name, waiting if inspect.iscoroutinefunction(original) else blocking)


def signal_at_step(steps, number, how=signal.SIGKILL):
    """A step is the moment just before, or just after, one of these calls."""
    counter = itertools.count(1)

    def step():
        if next(counter) == int(number):
            with _committing:
                # To this thread, or it could run on into the next step before the process stops.
                signal.pthread_kill(threading.get_ident(), how)

    for owner, name in steps:
        around(owner, name, step, step)


def _trusted_steps():
    from nacre_core.nodes.client import NodeClient
    from nacre_store.catalog.engine.database import Catalog
    from nacre_store.journal import keeper

    keeper._SHIPPING_PERIOD_S = 3600  # or its calls would count as steps, now and then
    write_now = Catalog.write_now

    def write_undisturbed(*arguments):
        with _committing:
            return write_now(*arguments)

    Catalog.write_now = write_undisturbed
    return [
        (Catalog, "write_now"),
        *((NodeClient, name) for name in ("put", "mend", "delete", "append")),
    ]


def die(number):
    signal_at_step(_trusted_steps(), number)


def freeze(number):
    signal_at_step(_trusted_steps(), number, signal.SIGSTOP)


def freeze_merging():
    from nacre_auditor.repair import relocation

    around(relocation, "_passes", after=lambda: os.kill(os.getpid(), signal.SIGSTOP))


def freeze_before_intake():
    from nacre_auditor.witness.rounds import Round

    around(Round, "_take_in", before=lambda: os.kill(os.getpid(), signal.SIGSTOP))


def rot_while_mending():
    """A second row fails just as the first has been mended."""
    from nacre_store.journal.differences import Differences

    def mend(differences, write, *rest):
        plain(differences, write, *rest)
        Differences.mend = plain
        write(lambda db: db.exec_driver_sql("UPDATE extents SET length = length + 1"))

    plain, Differences.mend = Differences.mend, mend


def die_before_shipping():
    from nacre_store.cluster.shipper import Shipper

    around(Shipper, "ship", before=lambda: os.kill(os.getpid(), signal.SIGKILL))
    Shipper.ship_fully = lambda _self: asyncio.sleep(0, True)


def die_on_a_loss():
    from nacre_auditor.audit.audit import Audit

    around(Audit, "_enter", after=lambda: os.kill(os.getpid(), signal.SIGKILL))


def die_upgrading(number):
    from nacre_store.catalog.engine.database import Catalog

    signal_at_step([(Catalog, "write_aside_now")], number)


def node_die(number):
    from nacre_node import direct, receiving
    from nacre_node.disk import Disk

    Disk._rename = lambda _self, source, target: Path(source).replace(target)
    steps = [(receiving, "store"), (direct, "write"), (Disk, "_rename")]
    signal_at_step(steps, number)


def hurry():
    """The slow loops of upkeep come round sooner, for a test that would only wait for them."""
    from nacre_auditor.monitor import loop
    from nacre_auditor.upkeep import digester, webhook
    from nacre_store.cluster import roster
    from nacre_store.streams import download_timer

    loop._COLLECTION_PERIOD_S = loop._TUNING_PERIOD_S = loop._DEPOSIT_PERIOD_S = 1.0
    digester._PERIOD_S = digester._QUIET_S_MIN = 1.0
    download_timer._REPORT_PERIOD_S = webhook._WATCH_PERIOD_S = 0.5
    roster._PROBE_PERIOD_S = 1.5


def short_pages():
    """So that a few segments are worth sharing among auditors."""
    import nacre_auditor.service  # noqa: F401

    for module in [*sys.modules.values()]:
        if "SEGMENTS_PER_PAGE" in getattr(module, "__dict__", ()):
            module.SEGMENTS_PER_PAGE = 8


def cut_off(port):
    """Each SIGUSR1 cuts this process off from that one port, or lets it through again."""
    from nacre_core.runtime.http.client import ConnectError, ConnectionPool

    call, cuts = ConnectionPool.call, []

    async def call_unless_cut(pool, peer, *rest):
        if len(cuts) % 2 and peer.url.endswith(f":{port}"):
            raise ConnectError
        return await call(pool, peer, *rest)

    ConnectionPool.call = call_unless_cut
    signal.signal(signal.SIGUSR1, lambda *_: cuts.append(None))
    hurry()


def clock(offset_s, jump_s=0):
    """Its wall clock is off by so much, and jumps by so much more at SIGUSR1."""
    true, offsets = time.time, [float(offset_s)]
    time.time = lambda: true() + sum(offsets)
    signal.signal(signal.SIGUSR1, lambda *_: offsets.append(float(jump_s)))


def failing_challenges():
    from nacre_node import answering

    def examine(*_arguments):
        raise OSError(5, os.strerror(5))

    answering.examine = examine


def forget_writes():
    from nacre_node.disk import Disk

    Disk._rename = lambda _self, source, _target: Path(source).unlink()


def short_answers():
    from nacre_core.wire.node import FragmentAnswer
    from nacre_node import answering

    answering._answer_one = lambda *_arguments: FragmentAnswer(signatures=b"short")


def short_steps():
    from nacre_auditor.audit import survey

    survey._BATCH_BYTES = 1


def short_manifests():
    from nacre_store.admin import outsiders

    outsiders._PAGE_EXTENTS = 3


def failing_reads():
    from nacre_node import answering

    def read(*_arguments):
        raise OSError(5, os.strerror(5))

    answering.read = read


def forget_proofs():
    from nacre_node.proof_jobs import ProofJobs

    ProofJobs._put_aside = lambda *_arguments: None


def forget_repairs():
    from nacre_node import receiving

    receiving.mend = lambda *_arguments, **_options: None


def read_only():
    from nacre_node.disk import Disk

    def store(*_arguments):
        raise OSError(30, os.strerror(30))

    Disk.store = store


def full_journal():
    from nacre_node.journal import Journal

    def write(*_arguments):
        raise OSError(28, os.strerror(28))

    Journal._write = write


def undeletable(name):
    honest = os.unlink

    def unlink(path, **options):
        if str(path).endswith(name):
            raise OSError(1, os.strerror(1))
        honest(path, **options)

    os.unlink = unlink


def wrong_parity():
    """An encoder that is faulty, and whose own check is too: it tags wrong parity."""
    from nacre_core.coding.checks import Checks
    from nacre_core.coding.matrix_codes import MatrixCode
    from nacre_core.crypto.sealing import Sealer

    honest = MatrixCode.encode

    def encode(self, data, parity):
        honest(self, data, parity)
        parity[-1][5] ^= 1

    MatrixCode.encode = encode
    Sealer.__init__ = functools.partialmethod(Sealer.__init__, in_python=True)
    Checks.agree = lambda _self, _blocks: True


def proof(trick):
    """Signatures stay honest, and the proof is not."""
    from nacre_node import answering

    honest, first = answering.examine, []

    def forge(given):
        first.append(given)
        forged = {
            "replayed": first[0].rjust(len(given), b"\0")[: len(given)],
            "tags-only": given[-32:].rjust(len(given), b"\0"),
            "short": given[:-1],
            "long": given + bytes(32 << 20),
        }
        return bytearray(forged[trick])

    def examine(disk, challenge):
        found = honest(disk, challenge)
        return found._replace(proofs={key: forge(bytes(it)) for key, it in found.proofs.items()})

    answering.examine = examine


def run(fault, *arguments):
    from nacre.cli.main import main

    mode, *parameters = fault.split(":")
    globals()[mode](*parameters)
    main(arguments)


if __name__ == "__main__":
    run(*sys.argv[1:])
