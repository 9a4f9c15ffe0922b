import json
import re
from pathlib import Path

import pytest

from support.cluster import fetch, run_nacre, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"


def refusal(path, text, *flags, encoding="utf-8", env=None):
    path.write_text(text, encoding, newline="")
    done = run_nacre("node", "--config", path, *flags, env=env)
    assert done.returncode and "Traceback" not in done.err
    return done.err


def test_a_flag_beats_a_variable_beats_a_section_beats_the_file_s_top(tmp_path):
    path, top, section = (
        tmp_path / "nacre.toml",
        'data = "top"\r\n',
        '[node]\r\ndata = "section"\r\n',
    )
    assert f"{tmp_path}/top has no" in refusal(
        path, top + "[auditor]\ngrace_s = 5", encoding="utf-8-sig"
    )
    assert f"{tmp_path}/section has no" in refusal(path, top + section, encoding="utf-16")
    assert "variable has no" in refusal(path, section, env={"NACRE_DATA": "variable"})
    assert "flag has no" in refusal(path, section, "--data", "flag", env={"NACRE_DATA": "variable"})


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("memory_mb = 5", "Did you mean memory_mib?"),
        ("[gatway]", "Did you mean gateway?"),
        ("[auditor]\ngrace = 5", "Did you mean grace_s?"),
        ("[node]\ncatalog = 'x'", "'catalog' is not a setting"),
        ("port = [1]", "give port as"),
        ("data = 'x'\nport = 1.5", "--port"),
        ("port = ", "not valid TOML"),
        ('data = ""', "data names no place"),
        ("[gateway]\nmaster_key = true", "[gateway] master_key names no place"),
        ('data = "x"\nhost = ""', "host names no place"),
        ('data = "x"\r\nport =\xa01', "no-break space"),
        ('data = "x"\rport = 1', "line endings"),
        ("data = “x”", "left double quotation mark"),
        ('data = "x\xa0"', "cannot be seen"),
    ],
)
def test_typos_are_named(tmp_path, text, told):
    assert told in refusal(tmp_path / "nacre.toml", text)


def test_a_code_page_may_spoil_a_comment_but_not_a_path(tmp_path):
    path = tmp_path / "nacre.toml"
    assert "/x has no" in refusal(path, 'data = "x"  # données', encoding="cp1252")
    assert "not in UTF-8" in refusal(path, 'data = "données"', encoding="cp1252")


@pytest.mark.parametrize(
    ("text", "env", "told"),
    [
        ("", {"NACRE_MEMORY_MIB": "1G"}, "NACRE_MEMORY_MIB is '1G'"),
        ("", {"NACRE_LEASE_S": "0"}, "NACRE_LEASE_S is '0'"),
        ("log_level = 'loud'", {}, "nacre.toml: log_level is 'loud'"),
        ("[auditor]\ngrace_s = '15m'", {}, "nacre.toml: grace_s is '15m'"),
        # The variable wins, so the next fault is the one that is named.
        ("grace_s = '15m'", {"NACRE_GRACE_S": "900"}, "rs:9+9"),
    ],
)
def test_up_checks_its_services_settings_before_all_else(tmp_path, text, env, told):
    (tmp_path / "nacre.toml").write_text(text)
    flags = "--config", "nacre.toml", "--data", "data", "--profile", "rs:9+9"
    done = run_nacre("up", *flags, env=env, cwd=tmp_path)
    assert (done.returncode, told in done.err, done.err.count("\n")) == (2, True, 1), done.err


def test_the_example_settings_are_valid():
    assert (
        "/var/lib/nacre has no node.json"
        in run_nacre("node", "--config", DEPLOY / "nacre.toml").err
    )


def test_a_request_is_followed_through_the_logs_and_counted(rig):
    own = rig(2, "rs:1+1", log_format="json", log_level="debug", grase_s=5).start()
    own.client.create_bucket("bkt")
    headers = {"Authorization": f"Bearer {own.token}"}
    reply = fetch(
        f"{own.client.url}/v1/buckets/bkt/objects/k", "PUT", content=b"x", headers=headers
    )

    def services():
        lines = [json.loads(it) for it in own.log_path.read_text().splitlines() if it[0] == "{"]
        return {
            it["service"] for it in lines if it.get("request_id") == reply.headers["x-request-id"]
        }

    wait_until(lambda: services() == {"gateway", "node-1", "node-2"}, "all three have logged it")
    assert (
        "NACRE_GRASE_S is not a setting, and is ignored. Did you mean NACRE_GRACE_S?"
        in own.log_path.read_text()
    )
    assert own.token not in own.log_path.read_text()

    metrics = fetch(f"{own.client.url}/-/metrics").text
    assert 'nacre_requests_total{status="201"} 2' in metrics
    for name in re.findall(r"nacre_\w+", (DEPLOY / "alerts.yaml").read_text()):
        assert f"\n{name}" in metrics
    assert all(fetch(f"{own.url(name)}/-/ready").is_success for name in own.processes)
    own.kill("node-1")
    own.client.status()
    assert "Writes need 2 nodes" in fetch(f"{own.client.url}/-/ready").text
