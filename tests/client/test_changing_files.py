"""An upload stores what its file held at one time, or nothing."""

import io
import os

import pytest

import nacre
from nacre.cli import edits
from nacre.cli.transfers import Uploader
from support.cluster import wait_until
from support.data import MIB

SIZE = MIB + 1  # two reads


def write(path):
    with path.open("r+b") as file:
        file.write(b"first")
        file.seek(-1, os.SEEK_END)
        file.write(b"!")


def write_and_put_the_time_back(path):
    before = path.stat()
    write(path)
    wait_until(
        lambda: os.utime(path, (0, 0)) or path.stat().st_ctime_ns != before.st_ctime_ns,
        "the file system's clock has moved",
    )


def make(path, size=SIZE, *, hole=False):
    path.write_bytes(b"" if hole else bytes(size))
    os.truncate(path, size)
    os.utime(path, (0, 0))
    return path


def after_the_first_read(action, path):
    waiting = [action]
    return lambda _count=0: waiting and waiting.pop()(path)


@pytest.mark.parametrize(("hole", "change"), [(True, write), (False, write_and_put_the_time_back)])
def test_put_stores_no_mixture(client, bucket, tmp_path, hole, change):
    path = make(tmp_path / "file", hole=hole)
    with pytest.raises(nacre.InvalidRequestError, match="changed while"):
        Uploader(client, bucket, None, {}).file(path, "k", after_the_first_read(change, path))
    assert list(client.objects(bucket)) == []


def test_a_file_that_is_only_moved_meanwhile_is_stored(client, bucket, tmp_path):
    path = make(tmp_path / "file", hole=True)
    move = after_the_first_read(lambda it: it.rename(tmp_path / "moved"), path)
    Uploader(client, bucket, None, {}).file(path, "k", move)
    assert client.get(bucket, "k") == bytes(SIZE)


@pytest.mark.parametrize("way", ["put", "edit"])
def test_nor_does_the_sdk(client, bucket, tmp_path, way):
    client.put(bucket, "k", b"old")
    change = after_the_first_read(write, path := make(tmp_path / "file"))

    class Changing(io.BufferedReader):
        def read(self, size):
            chunk = super().read(size)
            change()
            return chunk

    with Changing(io.FileIO(path)) as file, pytest.raises(nacre.InvalidRequestError):
        getattr(client, way)(bucket, "k", file if way == "put" else nacre.Edit.append(file))
    assert client.get(bucket, "k") == b"old"


def test_nor_does_the_edit_command(tmp_path):
    path = make(tmp_path / "file", 10 * MIB, hole=True)
    with edits._data(str(path), None) as chunks:
        write(path)
        with pytest.raises(nacre.InvalidRequestError, match="changed while"):
            list(chunks)


def test_a_caller_s_own_unflushed_writes_are_no_change(client, bucket, tmp_path):
    with make(tmp_path / "file", 3).open("r+b") as file:
        file.read(1)
        file.write(b"ab")
        file.seek(0)
        client.put(bucket, "k", file)
    assert client.get(bucket, "k") == b"\0ab"
