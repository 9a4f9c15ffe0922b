"""What only a trace can show: the order of syncs, and every byte that a node is sent."""

import re
import signal
import subprocess
from typing import NamedTuple

import pytest

from support.data import flip_block, require_tools

TRACED = "/^(f(data)?sync|rename.*|mkdir.*|writev?|pwrite64|read|recvfrom|sendto)$"
SECRET = b"plaintext!"


class Call(NamedTuple):
    text: str
    began: int
    ended: int


def calls_in(trace):
    """One tracer writes all lines in order, so a line's number serves as the time."""
    calls, unfinished = [], {}
    for now, line in enumerate(trace.read_text().splitlines()):
        thread, text = line.split(maxsplit=1)
        if text.endswith("<unfinished ...>"):
            unfinished[thread] = text, now
        elif text.startswith("<..."):
            start, began = unfinished.pop(thread)
            calls.append(Call(start + text, began, now))
        else:
            calls.append(Call(text, now, now))
    return calls


def first(calls, pattern, after=None):
    found = [
        c for c in calls if (not after or c.began > after.ended) and re.search(pattern, c.text)
    ]
    assert found, f"no {pattern} after {after}"
    return min(found, key=lambda call: call.began)


def sync_of(path):
    return rf"^f(data)?sync\(\d+<{re.escape(str(path))}>.* = 0"


def durable_reply(calls, path, port, after=None):
    """Checks one node's order: write, sync, rename, sync the directory, reply."""
    renamed = first(calls, rf'^rename.*"{re.escape(str(path))}".* = 0', after)
    temporary = re.search(r'"([^"]+)"', renamed.text)[1]
    writes = [
        call for call in calls if re.match(rf"writev?\(\d+<{re.escape(temporary)}>", call.text)
    ]
    assert first(calls, sync_of(temporary), after=writes[-1]).ended < renamed.began
    named = first(calls, sync_of(path.parent), after=renamed)
    asked = first(calls, rf":{port}->.*(PUT|PATCH) /v1/fragments/{re.escape(path.name)}", after)
    connection = re.search(r"<TCP:\[(.*?)\]>", asked.text)[1]
    reply = first(calls, rf"^sendto.*{re.escape(connection)}.*HTTP/1.1 204", asked)
    assert named.ended < reply.began
    return reply


@pytest.fixture
def traced(start_cluster, tmp_path):
    require_tools("strace")
    if subprocess.run(["strace", "-o", "/dev/null", "true"]).returncode:
        pytest.skip("needs permission to trace")
    trace = tmp_path / "trace"
    tracer = ["strace", "-f", "--seccomp-bpf", "-qq", "-yy", "-s", "2000", "-o", trace]
    tracer += ["-e", f"trace={TRACED}", "-e", "signal=none"]
    flags = ["--nodes", "3", "--profile", "rs:1+2"]
    return start_cluster(*flags, wrapper=tracer, env={"UV_USE_IO_URING": "0"}), trace


def test_file_directory_catalog_and_journal_are_synced_before_the_reply(traced):
    cluster, trace = traced
    cluster.client.create_bucket("traced")
    cluster.client.put("traced", "the-key", SECRET * 50)
    fragments = cluster.fragments("traced", "the-key")
    flip_block(fragments[0])
    assert cluster.client.audit().verdict == "repaired"
    cluster.stop(signal.SIGTERM)
    calls = calls_in(trace)
    port = {name: url.rpartition(":")[2] for name, url in cluster.urls.items()}
    log = re.escape(f"{cluster.layout.catalog}-wal")

    asked = first(calls, r"^(read|recvfrom).*PUT /v1/buckets/traced/objects/the-key")
    intent = first(calls, sync_of(f"{cluster.layout.catalog}-wal"), after=asked)
    assert intent.ended < first(calls, r"^write.*PUT /v1/fragments/").began

    replies = []
    for fragment in fragments:
        replies.append(durable_reply(calls, fragment.path, port[fragment.node]))
        made = first(calls, rf'^mkdir.*"{re.escape(str(fragment.path.parent))}".* = 0')
        assert first(calls, sync_of(fragment.path.parent.parent), made).ended < replies[-1].began

    acknowledged = first(calls, rf"^write.*:{port['gateway']}->.*HTTP/1.1 201", after=asked)
    logged = [c for c in calls if re.match(rf"pwrite64\(\d+<{log}>", c.text)]
    commit = [c for c in logged if intent.ended < c.began < acknowledged.began]
    assert max(reply.began for reply in replies) < commit[0].began
    assert (
        first(calls, sync_of(f"{cluster.layout.catalog}-wal"), commit[-1]).ended
        < acknowledged.began
    )

    for node in cluster.nodes:
        sent = first(calls, rf"^write.*:{port[node]}\]>.*POST /v1/journal ", commit[-1])
        volume = cluster.layout.nodes / node / "journal" / ("0" * 17)
        written = first(calls, rf"^write\(\d+<{re.escape(str(volume))}>", sent)
        caller = re.search(r"<TCP:\[(.*?)->", sent.text)[1]
        reply = first(calls, rf"^sendto.*->{re.escape(caller)}\].*HTTP/1.1 204", sent)
        assert first(calls, sync_of(volume), written).ended < reply.began < acknowledged.began
        assert first(calls, sync_of(volume.parent)).ended < written.began

    durable_reply(calls, fragments[0].path, port[fragments[0].node], after=acknowledged)  # repair

    def received(name):
        pattern = rf"(read|recvfrom)\(\d+<TCP:\[127.0.0.1:{port[name]}->"
        return "".join(call.text for call in calls if re.match(pattern, call.text))

    assert SECRET.decode() in received("gateway")
    for node in cluster.nodes:
        assert "NACREFRG" in received(node)
        assert not any(
            text in received(node) for text in (SECRET.decode(), "the-key", cluster.token)
        )
