"""An audit takes a folder, counts files, and says what it has done in plain words."""

import re

import pytest

import nacre
from nacre_core.reports import forms
from support.data import KIB, findings, flip_block, payload
from support.folders import succeeded


def test_a_final_slash_means_all_below_it(cluster, client, bucket):
    for key in ("in/a", "in/sub/b", "in/old", "in-other"):
        client.put(bucket, key, payload(20 * KIB, key))
    client.put(bucket, "in/empty", b"")
    client.put(bucket, "in/folder/", b"")
    rotten = [cluster.fragments(bucket, key)[0] for key in ("in/sub/b", "in/old", "in-other")]
    client.delete(bucket, "in/old")
    for fragment in rotten:
        flip_block(fragment)

    report = client.audit(bucket, "in/")
    assert (report.verdict, report.file_count, report.file_bytes) == ("repaired", 3, 40 * KIB)
    assert sorted(it.key for it in report.findings) == ["in/old", "in/sub/b"]
    assert findings(client.audit(bucket)) == [(rotten[2].node, "corrupt")]
    assert "Checked all 3 files (40.0 KiB) on " in succeeded(cluster.run("audit", f"{bucket}/in/"))
    for absent in ("out/", "in"):
        with pytest.raises(nacre.ObjectNotFoundError):
            client.audit(bucket, absent)

    client.put(bucket, "in/", b"")  # as rclone marks a folder
    assert client.audit(bucket, "in/").file_count == 3
    client.put(bucket, "in/", b"an object")
    assert (
        client.audit(bucket, "in/").file_count,
        client.audit(bucket, prefix="in").file_count,
    ) == (1, 4)


def test_a_sample_says_that_it_is_one_and_no_summary_has_jargon(cluster, client, bucket):
    client.put(bucket, "k", payload(100 * KIB))
    sample = succeeded(cluster.run("audit", bucket, "--coverage", "0.5"))
    assert "This is a sample. Checked about 50% of 1 file (100.0 KiB)" in sample
    report = client.audit()
    assert (report.is_sample, report.is_whole, report.file_count) == (False, True, 1)
    for text in (sample, forms.as_page(report), succeeded(cluster.run("status"))):
        assert not re.findall(r"α|codeword|\btags?\b|segment|fragment|groups?\b", text)
