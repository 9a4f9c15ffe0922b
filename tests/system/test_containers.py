import json
import subprocess
from pathlib import Path

import pytest

from support.data import require_tools


@pytest.mark.long
@pytest.mark.timeout(1500)
def test_the_story_runs_in_containers_that_keep_their_secrets_apart(monkeypatch, capsys):
    require_tools("docker", "mmdebstrap")
    if subprocess.run(["docker", "version"], capture_output=True).returncode:
        pytest.skip("needs a Docker engine")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "deploy")
    monkeypatch.setenv("BASE_IMAGE", "127.0.0.1:1/none")  # so that no registry is asked
    monkeypatch.setenv("HEALTH_INTERVAL", "30s")  # the checks would else take most of a core
    import cluster_demo

    with cluster_demo.running() as containers, containers.client() as client:
        found = containers.inspect()
        published = {
            name: [
                it["HostIp"]
                for port in each["NetworkSettings"]["Ports"].values()
                for it in port or ()
            ]
            for name, each in found.items()
        }
        assert {name: hosts for name, hosts in published.items() if hosts} == {
            "gateway": ["127.0.0.1"]
        }
        assert {it["Config"]["User"] for name, it in found.items() if name != "postgres"} == {
            "10001:10001"
        }
        node = found["node-1"]
        assert [it["Destination"] for it in node["Mounts"]] == ["/node"]
        assert (
            not node["NetworkSettings"]["Networks"].keys()
            & found["postgres"]["NetworkSettings"]["Networks"].keys()
        )
        assert "postgresql://" not in json.dumps([it["Config"]["Env"] for it in found.values()])
        assert all(it.url.startswith("https://") for it in client.nodes())
        assert "healthy" in containers.compose("run", "--rm", "-T", "admin", "status")
        cluster_demo.Story(containers, client, None).tell()
        witness = containers.inspect()["witness"]
        assert [*witness["NetworkSettings"]["Networks"]] == [f"{containers.project}_outside"]
        assert sorted(it["Destination"] for it in witness["Mounts"]) == ["/grant", "/witness"]
    told = " ".join(capsys.readouterr().out.split())
    assert ("Its verdict: intact." in told, "The bytes are identical." in told) == (True, True)
    for kind in ("container", "volume", "network", "image"):
        assert containers.project not in cluster_demo.run(
            "docker", kind, "ls", *["-a"] * (kind == "container")
        )
