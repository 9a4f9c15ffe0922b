import contextlib
import json
import os
import pty
import select
import subprocess

import pytest

from nacre_core.field import kernel
from support.cluster import run_nacre, wait_until
from support.data import MIB, flip_block, payload
from support.launcher import NACRE


def tree_of(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.is_file()}


def as_json(cluster, *arguments):
    done = cluster.run(*arguments, "--json")
    assert done.returncode == 0, done.err
    return json.loads(done.out)


def test_a_file_s_life(cluster, tmp_path):
    (tmp_path / "map.png").write_bytes(data := payload(MIB))
    assert as_json(cluster, "mb", "scans", "--profile", "rs:3+2")["profile"] == "rs:3+2"
    stored = as_json(cluster, "put", tmp_path / "map.png", "scans/old/", "--meta", "Site=a=b")
    assert (stored["key"], stored["content_type"]) == ("old/map.png", "image/png")
    assert as_json(cluster, "stat", "scans/old/map.png")["metadata"] == {"site": "a=b"}
    assert [item["name"] for item in as_json(cluster, "ls")] == ["scans"]
    assert as_json(cluster, "ls", "scans") == [{"prefix": "old/"}]
    assert as_json(cluster, "ls", "-r", "scans") == [stored]
    assert cluster.run("get", "scans/old/map.png", f"{tmp_path}/copies/").returncode == 0
    assert tree_of(tmp_path / "copies") == {"map.png": data}
    assert "not empty" in cluster.run("rb", "scans").err
    assert as_json(cluster, "rm", "scans/old/map.png")["key"] == "old/map.png"
    assert as_json(cluster, "gc")["fragments_deleted"] == 5
    assert cluster.run("rb", "scans").returncode == 0
    assert as_json(cluster, "ls") == []


def test_pipes(cluster, bucket):
    data = payload(3 * MIB)
    assert cluster.run("put", "-", f"{bucket}/k", stdin=data).err == ""
    assert cluster.run("cat", f"{bucket}/k").stdout == data
    for name in ("-", "/dev/stdout"):
        assert cluster.run("get", f"{bucket}/k", name).stdout == data
    assert cluster.run("cat", f"{bucket}/k", "--offset", 5, "--length", 3).stdout == data[5:8]
    env = os.environ | {"NACRE_URL": cluster.url, "NACRE_TOKEN": cluster.token}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*NACRE, "cat", f"{bucket}/k"], env=env, **pipes) as reader:
        reader.stdout.read(1)
        reader.stdout.close()
        assert (reader.stderr.read(), reader.wait()) == (b"", 1)


def test_a_tree_goes_up_and_comes_back(cluster, client, bucket, tmp_path):
    files = {"a": b"", "d/é x.txt": b"text", "d/e/f": payload(MIB)} | {
        f"n/{n}": b"n" for n in range(30)
    }
    for name, content in files.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(content)
    client.put(bucket, "tree-sibling/k", b"not below tree/")
    assert len(as_json(cluster, "put", "-r", tmp_path / "in", f"{bucket}/tree")) == len(files)
    assert cluster.run("get", "-r", f"{bucket}/tree", tmp_path / "out").returncode == 0
    assert tree_of(tmp_path / "out") == files
    assert cluster.run("rm", "-r", f"{bucket}/tree").returncode == 0
    assert [info.key for info in client.objects(bucket)] == ["tree-sibling/k"]


def test_what_a_recursive_put_cannot_take_is_named(cluster, client, bucket, tmp_path):
    (tmp_path / "good").write_text("good")
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / os.fsdecode(b"latin-\xe9")).write_text("bad name")
    done = cluster.run("put", "-r", tmp_path, bucket)
    assert done.returncode == 1
    assert all(name in done.err for name in ("pipe", "loop", "latin-"))
    assert [info.key for info in client.objects(bucket)] == ["good"]


def test_a_recursive_put_goes_on_past_folders_that_it_cannot_enter(cluster, bucket, tmp_path):
    for name, mode in {"a-listed": 0o644, "b-shut": 0o000, "c-open": 0o755}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "file").write_text(name)
        (tmp_path / name).chmod(mode)
    # Without these two powers, root is held to a folder's mode like any owner.
    powers = "-dac_override,-dac_read_search"
    humbled = ["setpriv", f"--bounding-set={powers}", f"--inh-caps={powers}"] * (os.geteuid() == 0)
    env = os.environ | {"NACRE_URL": cluster.url, "NACRE_TOKEN": cluster.token}
    command = [*humbled, *NACRE, "put", "-r", tmp_path, bucket]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    for folder in tmp_path.iterdir():
        folder.chmod(0o755)
    assert [info.key for info in cluster.client.objects(bucket)] == ["c-open/file"], done.stderr
    assert done.returncode == 1
    assert all(f"Skipped {tmp_path / name}: " in done.stderr for name in ("a-listed", "b-shut"))


def test_a_recursive_command_that_cannot_go_on_says_so(cluster, client, bucket, tmp_path):
    (tmp_path / "file").write_text("text")
    env = {"NACRE_URL": cluster.url, "NACRE_TOKEN": client.create_key(read_only=True).token}
    done = run_nacre("put", "-r", tmp_path, bucket, env=env)
    assert (done.returncode, "the rest was left" in done.err) == (1, True)


def test_no_key_leads_a_recursive_get_out_of_its_directory(cluster, client, bucket, tmp_path):
    out, elsewhere = tmp_path / "deep/out", tmp_path / "elsewhere"
    out.mkdir(parents=True)
    elsewhere.mkdir()
    (out / "link").symlink_to(elsewhere)
    saved = {"../x": "%2E%2E/x", "%2E%2E/x": "%252E%2E/x", "/abs": "%/abs", "a/./b": "a/%2E/b"}
    for key in [*saved, "link/x", "n" * 300]:
        client.put(bucket, key, key.encode())
    done = cluster.run("get", "-r", bucket, out)
    assert (done.returncode, done.err.count("Skipped")) == (1, 3)
    assert tree_of(tmp_path) == {f"deep/out/{path}": key.encode() for key, path in saved.items()}


def test_a_failed_get_leaves_the_old_file(cluster, client, bucket, tmp_path):
    client.put(bucket, "k", payload(20 * MIB))
    for fragment in cluster.fragments(bucket, "k")[-3:]:
        flip_block(fragment)
    (tmp_path / "k").write_bytes(b"old")
    done = cluster.run("get", f"{bucket}/k", tmp_path)
    assert (done.returncode, len(done.err.splitlines())) == (1, 1)
    assert tree_of(tmp_path) == {"k": b"old"}


def test_audit_exit_codes_and_reports(cluster, client, bucket):
    client.put(bucket, "evil\x1b[2J\nkey", payload(MIB))
    victim = cluster.fragments(bucket, "evil\x1b[2J\nkey")[0]
    assert cluster.run("audit").returncode == 0
    flip_block(victim)
    found = cluster.run("audit", bucket, "--no-repair")
    assert found.returncode == 1
    assert f"{bucket}/evil\\x1b[2J\\nkey: {victim.node} had wrong bytes (corrupt)" in found.out
    assert "\x1b" not in cluster.run("ls", bucket).out
    report = as_json(cluster, "audit", f"{bucket}/evil\x1b[2J\nkey")
    assert report["verdict"] == "repaired"
    assert as_json(cluster, "report", "ls", "--limit", 1)[0]["id"] == report["id"]
    assert as_json(cluster, "report", "show", report["id"]) == report


def test_misuse_gets_one_line_and_status_2(cluster, bucket, tmp_path):
    for arguments in [
        ("audit", "--coverage", "0"),
        ("audit", "--coverage", "nan"),
        ("audit", "absent"),
        ("mb", "Bad_Name"),
        ("mb", "fresh", "--profile", "rs:9+2"),
        ("put", tmp_path, bucket),
        ("put", "-", bucket),
        ("rm", bucket),
    ]:
        done = cluster.run(*arguments)
        assert (done.returncode, done.out, len(done.err.splitlines())) == (2, "", 1), arguments
    assert cluster.run("put", tmp_path / "absent", bucket).err.count("\n") == 1


def test_a_newcomer_s_slips_are_named(cluster, bucket, tmp_path):
    (chain := tmp_path / "chain.json").write_text("[]")
    for told, *arguments in [
        ("https://HOST:PORT", "nodes", "add", "new", "127.0.0.1:7418", tmp_path / "new"),
        ("out of range", "nodes", "add", "new", "http://127.0.0.1:99999", tmp_path / "new"),
        ("several reports", "report", "show", chain),
        ("names no file", "report", "verify", chain, "--key", tmp_path / "absent"),
        ("--offset", "edit", f"{bucket}/k", "insert", "--text", "x"),
        ("no bucket typo yet", "key", "create", "--bucket", "typo"),
        ("no cluster in", "recover", "--data", tmp_path / "absent"),
    ]:
        assert told in cluster.run(*arguments).err
    done = run_nacre("up", "--data", tmp_path / "up", "--port", 0, env={"NACRE_GRACE_S": "15m"})
    assert "NACRE_GRACE_S is '15m'" in done.err
    assert cluster.run("put", chain, f"s3://{bucket}/").returncode == 0
    assert cluster.client.get(bucket, chain.name) == b"[]"


def test_a_bucket_may_be_written_as_an_s3_address(cluster, bucket, tmp_path):
    assert as_json(cluster, "key", "create", "--bucket", f"s3://{bucket}/")["buckets"] == [bucket]
    assert as_json(cluster, "grant", "create", f"s3://{bucket}", tmp_path / "g")["bucket"] == bucket
    assert cluster.run("rb", f"s3://{bucket}/folder").returncode == 2


def test_an_unset_shell_variable_is_not_this_directory(cluster, bucket, tmp_path):
    for arguments in [
        ("put", "-r", "", bucket),
        ("init", "--data", "", "--node", "a=http://127.0.0.1:1", "--profile", "copies:9"),
        ("node", "--data", ".", "--host="),
        ("nodes", "add", "Bad Name", "http://127.0.0.1:1", ""),
    ]:
        done = cluster.run(*arguments, cwd=tmp_path)
        assert (done.returncode, " is empty" in done.err) == (2, True), arguments


def test_status_names_the_kernel_and_what_is_away(cluster):
    assert cluster.run("status", "--check").returncode == 0
    cluster.kill("node-3")
    plain, checked = cluster.run("status"), cluster.run("status", "--check", "--json")
    assert (plain.returncode, checked.returncode) == (0, 1)
    assert json.loads(checked.out)["healthy"] is False
    shown = plain.out
    assert kernel.active().name in shown
    assert "Warning: node-3 takes no connection" in shown


def test_a_terminal_gets_a_progress_bar(cluster, bucket, tmp_path):
    (tmp_path / "big").write_bytes(payload(8 * MIB))
    ours, theirs = pty.openpty()
    env = os.environ | {"NACRE_URL": cluster.url, "NACRE_TOKEN": cluster.token, "TERM": "xterm"}
    shown = b""
    with subprocess.Popen([*NACRE, "put", tmp_path / "big", bucket], stderr=theirs, env=env) as put:
        os.close(theirs)
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    assert put.returncode == 0
    assert b"8.0/8.0 MiB" in shown


def test_client_commands_load_no_server_code():
    env = os.environ | {"NACRE_URL": "http://127.0.0.1:1", "PYTHONPROFILEIMPORTTIME": "1"}
    loaded = subprocess.run([*NACRE, "ls"], env=env, capture_output=True, text=True).stderr
    assert "nacre.sdk.client" in loaded
    assert not any(name in loaded for name in ("sqlalchemy", "fastapi", "uvloop", "numpy"))
    assert "rich.console" not in loaded


def test_a_pause_in_a_non_blocking_pipe_is_not_its_end(cluster, client, bucket):
    env = os.environ | {"NACRE_URL": cluster.url, "NACRE_TOKEN": cluster.token}
    theirs, ours = os.pipe()
    os.set_blocking(theirs, False)
    with subprocess.Popen([*NACRE, "put", "-", f"{bucket}/k"], stdin=theirs, env=env) as put:
        os.write(ours, b"first half, ")
        wait_until(lambda: not select.select([theirs], [], [], 0)[0], "it has been read")
        with pytest.raises(subprocess.TimeoutExpired):
            put.wait(0.5)
        os.write(ours, b"second half")
        os.close(ours)
    os.close(theirs)
    assert client.get(bucket, "k") == b"first half, second half"


def test_a_get_that_is_told_to_stop_leaves_nothing(cluster, client, bucket, tmp_path):
    client.put(bucket, "k", payload(64 * MIB))
    env = os.environ | {"NACRE_URL": cluster.url, "NACRE_TOKEN": cluster.token}
    with subprocess.Popen([*NACRE, "get", f"{bucket}/k", tmp_path], env=env) as get:
        wait_until(lambda: any(tmp_path.iterdir()), "the download has begun")
        get.terminate()
    assert tree_of(tmp_path) in ({}, {"k": payload(64 * MIB)})
