"""S3, through boto3."""

import json
import os
from urllib.request import urlopen

import boto3
from boto3.s3.transfer import TransferConfig

from benchmarks import harness
from benchmarks.harness import BUCKET, GIB, MIB, chunks, cluster, judge, medians, show
from benchmarks.seeding import seed_names


def connect(local):
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    keys = json.loads((local.layout.root / "cluster.json").read_text())
    return boto3.client(
        "s3",
        endpoint_url=local.url,
        aws_access_key_id=keys["access_key"],
        aws_secret_access_key=keys["secret_key"],
        region_name="us-east-1",
    )


def _peak(size):
    with cluster() as (local, _):
        s3, path = connect(local), local.layout.root / "file"
        with path.open("wb") as file:
            file.truncate(size)
        options = {"Config": TransferConfig(preferred_transfer_client="classic")}
        s3.upload_file(path, BUCKET, "object", **options)
        s3.download_file(BUCKET, "object", os.devnull, **options)
        return harness.peak_bytes(local.children["gateway"].process.pid)


def multipart():
    """the gateway's peak memory over a multipart upload and download, on boto3's defaults"""
    small, large = _peak(500 * MIB), _peak(5 * GIB)
    show("500 MiB, 5 GiB", f"{small / MIB:.0f} MiB, {large / MIB:.0f} MiB")
    judge("growth", large / small, at_most=1.3)


def listing():
    """a page in a bucket of 1,000,000 keys against one of 10,000; both in 100 folders"""
    with cluster() as (local, client):
        s3, sizes = connect(local), {"small": 10_000, "large": 1_000_000}
        for bucket, count in sizes.items():
            client.create_bucket(bucket)
            seed_names(local.layout, bucket, (f"{n % 100:02}/{n:07}" for n in range(count)))
        for name, asked in {
            "1,000 keys from the middle": {"StartAfter": "50/"},
            "the 100 folders": {"Delimiter": "/"},
            "100 keys of one folder": {"Delimiter": "/", "Prefix": "77/", "MaxKeys": 100},
        }.items():
            # Fetched bare, since boto3 takes longer to parse a page than the gateway to make it.
            urls = {
                it: s3.generate_presigned_url("list_objects_v2", {"Bucket": it, **asked})
                for it in sizes
            }
            took = medians(
                {it: lambda url=url: urlopen(url).read() for it, url in urls.items()}, 31
            )
            judge(
                f"{name} ({took['large'] * 1000:.0f} ms)", took["large"] / took["small"], at_most=2
            )


def copy():
    """copying 1 GiB within a bucket, against 1 MiB"""
    with cluster() as (local, client):
        s3, sizes = connect(local), {"small": MIB, "large": GIB}
        for key, size in sizes.items():
            client.put(BUCKET, key, chunks(size))

        def copier(key):
            return lambda: s3.copy_object(
                Bucket=BUCKET, Key=f"{key}.copy", CopySource=f"{BUCKET}/{key}"
            )

        took = medians({key: copier(key) for key in sizes}, 51)
        judge(
            f"CopyObject ({took['large'] * 1000:.1f} ms)", took["large"] / took["small"], at_most=3
        )
        source = {"Bucket": BUCKET, "Key": "large"}
        show(
            "boto3's own `copy`, in ranges of 8 MiB",
            f"{harness.seconds(lambda: s3.copy(source, BUCKET, 'parts')):.1f} s",
        )
