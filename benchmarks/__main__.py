import argparse

from benchmarks import (
    audits,
    durability,
    edits,
    folders,
    hundred,
    journal,
    kernel,
    operations,
    poisson,
    s3,
    small,
    store,
    versions,
    witness,
)

BENCHMARKS = {
    "encode": kernel.encode,
    "signature": kernel.signature,
    "proof": kernel.proof,
    "sealing": kernel.sealing,
    "profiles": store.profiles,
    "space": store.space,
    "small-files": small.small_files,
    "small-audit": small.small_audit,
    "audit": store.audit,
    "memory": store.memory,
    "transfer": store.transfer,
    "insert": edits.insert,
    "pages": edits.pages,
    "patch": edits.patch,
    "kept-edits": versions.kept_edits,
    "in-the-way": versions.in_the_way,
    "restore": versions.restore,
    "lifecycle": versions.lifecycle,
    "sync": folders.sync,
    "verify": folders.verify,
    "full-audit": audits.full_audit,
    "light-audit": witness.light_audit,
    "rebuild": audits.rebuild,
    "background": audits.background,
    "many": audits.many,
    "detection": audits.detection,
    "multipart": s3.multipart,
    "listing": s3.listing,
    "copy": s3.copy,
    "join": operations.join,
    "scale": operations.scale,
    "hundred": hundred.hundred,
    "commits": hundred.commits,
    "durability": durability.durability,
    "catalog": journal.catalog,
    "console": operations.console,
    "monitor": poisson.monitor,
}

parser = argparse.ArgumentParser(description="Measures Nacre. Compare only within one run.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := [name for name in names if name not in BENCHMARKS]:
    parser.error(f"there is no benchmark {unknown[0]}")
for name in names:
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    BENCHMARKS[name]()
