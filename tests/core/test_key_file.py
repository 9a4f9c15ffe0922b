import pytest

from nacre_core.crypto import key_file
from nacre_core.wire.errors import SetupError


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "master.key"
    return path, key_file.create(path)


def test_a_key_is_private_and_never_replaced(saved):
    path, key = saved
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(FileExistsError):
        key_file.create(path)
    assert key_file.load(path).id == key.id


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("-", "\N{EN DASH}").replace(":", ":\u200b").encode(),
        lambda text: f"\ufeff{text}\x1a".encode("utf-8-sig"),
        lambda text: text.upper().replace(":", " :\n ").encode(),
        lambda text: text.splitlines()[1].encode(),
    ],
)
def test_a_key_survives_editors_and_typing(saved, resave):
    path, key = saved
    path.write_bytes(resave(path.read_text()))
    assert key_file.load(path).id == key.id


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:-20] + "01"[text[-20] == "0"] + text[-19:], "mistyped"),
        (lambda text: text[:-5], "exactly one"),
        (lambda text: text + text, "exactly one"),
        (lambda text: "", "exactly one"),
        (lambda text: text.replace("key-1", "key-2"), "newer"),
    ],
)
def test_a_spoilt_key_is_refused(saved, spoil, cause):
    path, _ = saved
    path.write_text(spoil(path.read_text()))
    with pytest.raises(SetupError, match=cause):
        key_file.load(path)
