"""Whatever a release offered is still offered."""

import json
from typing import Literal

import pydantic
import pytest

from releases import HOME, RELEASES, facts, surface


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    return surface.gather(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("release", RELEASES)
def test_every_recorded_fact_still_holds(release, offered):
    broken = facts.broken(json.loads((HOME / release / "surface.json").read_text()), offered)
    assert not broken, "\n".join(["These no longer hold:", *broken])


def test_a_release_is_recorded():
    """With none, the other tests would have no cases."""
    assert "00ea3b8" in RELEASES


@pytest.mark.parametrize(
    ("later", "lost"),
    [
        (lambda key, *, limit=1, new=None: ..., []),
        (lambda key="", limit=1.0: ..., []),
        (lambda key: ..., ["f limit defaults to 1", "f takes limit by keyword"]),
        (lambda key, *, limit=2: ..., ["f limit defaults to 1"]),
        (lambda key, *, limit=1, new: ..., ["f requires only: key"]),
        (lambda *, key, limit=1: ..., ["f takes key at position 1"]),
    ],
    ids=["added", "eased", "removed", "other default", "newly required", "moved"],
)
def test_a_call_may_gain_and_not_lose(later, lost):
    recorded = facts.of_callable("f", lambda key, *, limit=1: ...)
    assert facts.broken(recorded, set(facts.of_callable("f", later))) == lost


@pytest.mark.parametrize(
    ("later", "lost_in_reply", "lost_in_request"),
    [
        ({"kind": Literal["a", "b", "c"], "size": int, "new": (int, 0)}, [], []),
        ({"kind": Literal["a", "b"]}, ["$.size is only: integer"], ["$.size accepts integer"]),
        ({"kind": Literal["a"], "size": int}, ['$.kind may be "b"'], ['$.kind may be "b"']),
        ({"kind": Literal["a", "b"], "size": int | None}, ["$.size is only: integer"], []),
        ({"kind": Literal["a", "b"], "size": int, "new": int}, [], ["$ requires only: kind, size"]),
    ],
    ids=["added", "field removed", "value removed", "nullable", "newly required"],
)
def test_a_document_may_gain_and_not_lose(later, lost_in_reply, lost_in_request):
    def described(fields, is_input):
        schema = pydantic.create_model("Document", **fields).model_json_schema()
        return {fact.strip() for fact in facts.of_schema("", schema, schema, is_input=is_input)}

    for is_input, lost in [(False, lost_in_reply), (True, lost_in_request)]:
        recorded = described({"kind": Literal["a", "b"], "size": int}, is_input)
        assert facts.broken(recorded, described(later, is_input)) == lost
