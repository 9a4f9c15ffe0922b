import pytest

from soak.campaign import Campaign
from soak.model import Key
from support.rig import can_mount

SEED = 1


def test_a_short_campaign(database, tmp_path):
    if not can_mount(tmp_path):
        pytest.skip("needs root, to mount small disks")
    print(f"Replay with: make soak ARGS='--faults 80 --seed {SEED}'")
    (campaign := Campaign(tmp_path, SEED)).run(80)
    assert len(campaign.faults) == 15
    assert campaign.requests.keys() >= {"put", "edit", "read", "delete"}


def test_the_model_takes_a_late_write_once_and_nothing_else():
    key = Key("k")
    key.etag, key.content, key.doubtful = (
        "1",
        b"acknowledged",
        [("1", b"late"), ("0", b"overtaken")],
    )
    for wrong in (b"overtaken", b"invented", None):
        with pytest.raises(AssertionError, match="never written"):
            key.observe("2", wrong)
    key.observe("2", b"late")
    with pytest.raises(AssertionError):
        key.observe("1", b"acknowledged")
