"""What another release has signed stays signed, though its fields are not today's."""

import json

import httpx
import pytest

import nacre
from nacre_core import signing
from nacre_core.crypto import key_file
from nacre_core.reports import chain
from nacre_store.catalog import schema
from support.cluster import run_nacre
from support.tampering import amend


def of_another_release(document, key, purpose, *absent):
    """With fewer fields, with one more, and with its times spelt another way."""
    kept = {name: value for name, value in document.items() if name not in absent}
    times = {name: it.replace("Z", "+00:00") for name, it in kept.items() if name.endswith("_at")}
    return key.signed(purpose, kept | times | {"later": {"field": [1]}})


@pytest.fixture
def key(cluster):
    return key_file.load(cluster.layout.master_key).signing_key()


@pytest.fixture
def stored(cluster, client, key):
    """Makes the newest report another release's, until the test ends."""
    report = client.audit()

    def store(text):
        amend(cluster, schema.reports, {"id": report.id}, document=text)

    def without(*absent):
        document = of_another_release(report.model_dump(mode="json"), key, "report", *absent)
        store(json.dumps(document))
        return document

    yield without
    store(report.model_dump_json())


def test_a_report_passes_through_unchanged(cluster, client, stored, tmp_path):
    document = stored("bytes_proved")
    report = client.report(document["id"])
    assert json.loads(report.model_dump_json()) == report.model_dump(mode="json") == document
    assert (report.bytes_proved, report.model_dump(mode="json", include={"id"})) == (
        0,
        {"id": document["id"]},
    )
    assert report.model_copy(update={"scope": "other"}).model_dump(mode="json")["scope"] == "other"
    (file := tmp_path / "report").write_text(json.dumps(document))
    assert json.loads(cluster.run("report", "show", file, "--json").out) == document


def test_so_does_one_that_today_s_model_cannot_read(cluster, stored):
    document = stored("method")
    exported = cluster.run("report", "export", "--since", document["number"])
    assert json.loads(exported.out or "null") == [document], exported.err
    assert json.loads(cluster.run("report", "show", document["id"], "--json").out) == document


def test_a_grant_passes_through_unchanged(cluster, client, bucket, key):
    made = client.create_grant(bucket).model_dump(mode="json")
    document = of_another_release(made, key, "grant", "authority")
    other_release = httpx.MockTransport(lambda _request: httpx.Response(201, json=document))
    with nacre.Client(cluster.url, cluster.token, transport=other_release) as its_client:
        saved = json.loads(its_client.create_grant(bucket).model_dump_json())
    assert signing.is_signed(key.public, "grant", saved)


def test_an_outsider_s_chain_runs_on_from_such_a_report(client, bucket, tmp_path):
    own = key_file.create_signing_key(tmp_path / "own")
    first = of_another_release(
        client.audit().model_dump(mode="json"), own, "report", "bytes_proved"
    )
    (tmp_path / "first").write_text(json.dumps(first))
    (tmp_path / "grant").write_text(client.create_grant(bucket).model_dump_json())
    flags = "--grant", "grant", "--signing-key", "own", "--previous", "first", "--json"
    second = json.loads(run_nacre("audit", *flags, cwd=tmp_path).out)
    assert len(chain.verify([first, second], own.public)) == 2
