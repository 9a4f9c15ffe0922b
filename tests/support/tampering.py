"""Reaches into a catalog on either engine, as rot or an operator would."""

import contextlib
import hashlib
import re
import shutil
import sqlite3
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import psycopg

from nacre import DepositedFile, Edit
from nacre_core.format import entry
from nacre_store.catalog.engine import rows
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.rows import JOURNALLED
from nacre_store.cluster.context import identify
from support.cluster import wait_until
from support.data import KIB, payload
from support.s3 import Endpoint, complete

TRUSTED = "auditor-1", "gateway-1"


def sql(location, statement, *values):
    """With foreign keys off. Write its parameters as `?`."""
    if "://" not in location:
        with contextlib.closing(sqlite3.connect(location, timeout=30)) as db, db:
            return db.execute(statement, values).fetchall()
    with psycopg.connect(location, autocommit=True) as db:
        db.execute("SET session_replication_role = replica")
        db.adapters.register_loader("json", psycopg.types.string.TextLoader)
        cursor = db.execute(statement.replace("?", "%s"), values)
        return cursor.fetchall() if cursor.description else []


def quoted(names):
    return ", ".join(f'"{name}"' for name in names)


def journalled_rows(location, tables=JOURNALLED):
    return {
        name: {*sql(location, f"SELECT {quoted(own.names)}, mac FROM {name}")}
        for name, own in JOURNALLED.items()
        if name in tables
    }


def destroy(path):
    for each in Path(path).parent.glob(f"{Path(path).name}*"):
        each.unlink()


def back_up(path, to):
    with (
        contextlib.closing(sqlite3.connect(path)) as live,
        contextlib.closing(sqlite3.connect(to)) as copy,
    ):
        live.backup(copy)
    return to


def restore(backup, path):
    destroy(path)
    shutil.copy(backup, path)


def entries_in(directory):
    """Of one node, each as it is stored."""
    return [
        it for path in sorted(directory.glob("journal/*")) for it in entry.scan(path.read_bytes())
    ]


def rewrite_journal(directory, change):
    """`change` is given each volume's entries, and returns what the file is to hold."""
    for path in directory.glob("journal/*"):
        path.write_bytes(b"".join(change([*entry.scan(path.read_bytes())])))


def copies_of_entries(layout, names):
    """For each number, how many of these nodes have it."""
    held = (
        {entry.header_of(it).number for it in entries_in(layout.nodes / name)} for name in names
    )
    return Counter(number for own in held for number in own)


def read_all(client):
    return {
        (bucket.name, info.key): (info, client.get(bucket.name, info.key))
        for bucket in client.buckets()
        for info in client.objects(bucket.name)
    }


def read_old_versions(client, bucket):
    found = (it for it in client.versions(bucket) if it.state == "old" and not it.is_marker)
    return {(it.key, it.version): client.get(bucket, it.key, version=it.version) for it in found}


def store_every_kind(client):
    """So that every journalled table but `snapshots` has rows. Returns an S3 client."""
    client.create_bucket("bkt")
    client.revoke_key(client.create_key(label="revoked").access_key)
    s3 = Endpoint(client.url, (key := client.create_key()).access_key, key.secret_key).boto
    with ThreadPoolExecutor(8) as pool:  # so that some share a pack
        [
            *pool.map(
                lambda at: client.put(
                    "bkt", f"small/{at}", payload(300, at), metadata={"n": str(at)}
                ),
                range(8),
            )
        ]
    client.put("bkt", "empty", b"")
    client.put("bkt", "large", payload(200 * KIB))
    s3.copy_object(Bucket="bkt", Key="copy", CopySource="bkt/large")
    s3.put_object_tagging(
        Bucket="bkt", Key="copy", Tagging={"TagSet": [{"Key": "a", "Value": "b"}]}
    )
    client.put("bkt", "edited", payload(5000))
    for edit in (Edit.insert(10, b"first"), Edit.delete(100, 7), Edit.append(b"last")):
        client.edit("bkt", "edited", edit)
    for name in ("joined", "unfinished"):
        at = {"Bucket": "bkt", "Key": name}
        at["UploadId"] = s3.create_multipart_upload(**at)["UploadId"]
        etag = s3.upload_part(**at, PartNumber=1, Body=payload(900))["ETag"]
        if name == "joined":
            complete(s3, at, [{"PartNumber": 1, "ETag": etag}])
    client.put("bkt", "deposit/k", b"delivered")
    listed = DepositedFile(path="k", size=9, sha256=hashlib.sha256(b"delivered").hexdigest())
    client.create_deposit("bkt", "deposit", [listed])
    client.revoke_grant(client.create_grant("bkt").id)
    client.pin_monitor(period_s=1000)
    client.rebalance()
    wait_until(lambda: client.jobs()[0].finished_at, "the job is done")
    client.change_bucket("bkt", versioning="enabled")
    for content in (b"old", b"new"):
        client.put("bkt", "versions", content)
    client.edit("bkt", "versions", Edit.append(b"er"))
    client.delete("bkt", "versions")
    client.change_bucket("bkt", versioning="suspended")
    with httpx.Client(base_url=f"{client.url}/ui/", trust_env=False, verify=False) as web:
        web.post("sign-in", data={"token": key.token})
        form_key = re.search(r'form_key" value="(\w+)', web.get("buckets").text)[1]
        web.post("sign-out", data={"form_key": form_key})
    client.collect()
    assert client.audit().verdict == "intact"
    return s3


def amend(cluster, table, named, **changed):
    """Changes the rows that have these values as Nacre itself would, with new MACs and an entry."""

    def change(db):
        for row in rows.matching(db, table, **named):
            rows.change(db, table, row, **changed)

    with contextlib.closing(Catalog(cluster.layout.location)) as catalog:
        identify(catalog, cluster.layout.master_key)
        catalog.write_now(change)
