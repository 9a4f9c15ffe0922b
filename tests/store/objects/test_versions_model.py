"""A real cluster, held against a model of versions."""

import contextlib
import itertools
import os
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import nacre
from support.data import KIB, payload
from support.s3 import Endpoint
from support.tampering import TRUSTED

KEYS = st.sampled_from(["a", "a/b", "a-"])
PICK = st.integers(0, 99)


class Version(NamedTuple):
    id: str
    content: bytes | None  # None for a delete marker
    is_null: bool


class Versions(RuleBasedStateMachine):
    numbers = itertools.count(100)

    def __init__(self, own, s3):
        super().__init__()
        self.own, self.client, self.s3 = own, own.client, s3
        self.bucket = self.client.create_bucket(f"b{next(self.numbers)}").name
        self.state = None
        self.seen = {"a": [], "a/b": [], "a-": []}  # by S3, oldest first
        self.undo = {}  # contents, by key and id
        self.moments = []  # since the last gc, each with what was current

    def teardown(self):
        with contextlib.suppress(nacre.NotFoundError):
            for it in reversed([*self.client.versions(self.bucket)]):
                if it.state != "undo":
                    self.client.delete(self.bucket, it.key, version=it.version)
            self.client.delete_bucket(self.bucket)

    def current(self):
        return {k: v[-1].content for k, v in self.seen.items() if v and v[-1].content is not None}

    def drop(self, key, version):
        self.seen[key].remove(version)
        if version.content is not None:
            self.undo[key, version.id] = version.content

    def enter(self, key, content):
        """The model of every write and delete."""
        if self.state != "enabled":
            for version in [it for it in self.seen[key] if it.is_null]:
                self.drop(key, version)
        if content is not None or self.state:
            newest = next(
                it for it in self.client.versions(self.bucket, key) if it.state == "current"
            )
            self.seen[key].append(Version(newest.version, content, self.state != "enabled"))

    @initialize(is_on=st.booleans())
    def begin(self, is_on):
        if is_on:
            self.set_versioning("enabled")
        self.put("a", 300 * KIB)

    @rule(state=st.sampled_from(["enabled", "suspended"]))
    def set_versioning(self, state):
        self.state = self.client.change_bucket(self.bucket, versioning=state).versioning

    @rule(key=KEYS, size=st.sampled_from([0, 10, 300 * KIB]))
    def put(self, key, size):
        self.client.put(self.bucket, key, content := payload(size, next(self.numbers)))
        self.enter(key, content)

    @precondition(lambda self: self.current())
    @rule(pick=PICK, at=PICK, removed=st.sampled_from([0, 5]), patch=st.booleans())
    def edit(self, pick, at, removed, patch):
        key, old = sorted(self.current().items())[pick % len(self.current())]
        at, new = len(old) * at // 100, b"<%d>" % next(self.numbers)
        removed = min(removed, len(old) - at)
        self.client.edit(self.bucket, key, nacre.Edit.replace(at, new, length=removed))
        self.enter(key, old[:at] + new + old[at + removed :])
        if patch:
            self.client.patch()

    @rule(key=KEYS)
    def delete(self, key):
        self.s3.delete_object(Bucket=self.bucket, Key=key)
        self.enter(key, None)

    @rule(key=KEYS, pick=PICK)
    def delete_version(self, key, pick):
        if own := self.seen[key]:
            version = own[~pick % len(own)]
            named = "null" if version.is_null else version.id
            self.s3.delete_object(Bucket=self.bucket, Key=key, VersionId=named)
            self.drop(key, version)

    @rule(source=KEYS, key=KEYS, pick=PICK)
    def copy_version(self, source, key, pick):
        if own := [it for it in self.seen[source] if it.content is not None]:
            version = own[pick % len(own)]
            named = {"Key": source, "VersionId": "null" if version.is_null else version.id}
            self.s3.copy_object(
                Bucket=self.bucket, Key=key, CopySource={"Bucket": self.bucket, **named}
            )
            self.enter(key, version.content)

    @precondition(lambda self: len(self.moments) > 1)
    @rule(pick=PICK, delete_later=st.booleans())
    def restore(self, pick, delete_later):
        (at, then), before = self.moments[pick % len(self.moments)], self.current()
        done = self.client.restore(self.bucket, as_of=at, delete_later=delete_later)
        for change in done.changes:
            if change.action != "left":
                self.enter(change.key, then.get(change.key))
        assert self.current() == (then if delete_later else before | then)
        assert "gone" not in done.counts

    @rule(kept=st.integers(1, 2))
    def expire(self, kept):
        rules = [nacre.LifecycleRule(id="r", prefix="a", old_kept=kept)]
        self.client.change_bucket(self.bucket, lifecycle=rules)
        self.client.collect(keep_undo=True)
        self.client.change_bucket(self.bucket, lifecycle=[])
        for key, own in self.seen.items():
            newer = 0
            for version in own[-2::-1]:
                if newer >= kept:
                    self.drop(key, version)
                newer += version.content is not None

    @rule()
    def collect(self):
        self.client.collect()
        self.undo, self.moments = {}, []

    @precondition(lambda self: len(self.moments) % 8 == 7)
    @rule()
    def restart(self):
        self.own.kill(*TRUSTED)
        self.own.start(*TRUSTED)

    @invariant()
    def agrees(self):
        listed = self.s3.list_object_versions(Bucket=self.bucket)
        shown = [*listed.get("Versions", ()), *listed.get("DeleteMarkers", ())]
        assert sorted((it["Key"], it["VersionId"], it["IsLatest"]) for it in shown) == sorted(
            (key, "null" if it.is_null else it.id, it is own[-1])
            for key, own in self.seen.items()
            for it in own
        )
        kept = {
            (key, it.id): it.content for key, own in self.seen.items() for it in own
        } | self.undo
        page = self.client.version_page(self.bucket)
        assert sorted((it.key, it.version) for it in page.versions) == sorted(kept)
        for (key, version), content in [*kept.items()][-6:]:
            assert content is None or self.client.get(self.bucket, key, version=version) == content
        current = {
            it.key: self.client.get(self.bucket, it.key) for it in self.client.objects(self.bucket)
        }
        assert current == self.current()
        self.moments.append((page.at, current))


@pytest.mark.long
@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_it_agrees_with_the_model(rig, request, engine):
    catalog = request.getfixturevalue("database").new_database() if engine != "sqlite" else None
    own = rig(2, "rs:1+1", catalog).start()
    key = own.client.create_key()
    s3 = Endpoint(own.client.url, key.access_key, key.secret_key).client()
    options = settings(
        max_examples=int(os.environ.get("EXAMPLES", 6 if engine == "sqlite" else 3)),
        stateful_step_count=30,
        suppress_health_check=list(HealthCheck),
        phases=["generate"],
    )
    run_state_machine_as_test(lambda: Versions(own, s3), settings=options)
    report = own.client.audit()
    assert (report.verdict, report.catalog.findings) == ("intact", [])
    own.client.collect()
    assert own.files() == [] == [*own.client.buckets(deleted=True)]
