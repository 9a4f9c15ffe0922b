"""Nacre as a user gets it: built from the files that git tracks, and run outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from nacre_core.field import kernel
from support.cluster import Cluster, fetch, run_nacre
from support.data import MIB, payload, require_tools
from support.s3 import Endpoint

CHECKOUT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    require_tools("git", "cc")
    if not (CHECKOUT / ".git").exists():
        pytest.skip("needs a git checkout")
    copy = tmp_path_factory.mktemp("repository")
    listed = run(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT
    )
    for name in filter(lambda name: (CHECKOUT / name).is_file(), listed.split("\0")):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(CHECKOUT / name, copy / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run(*git, *step, cwd=copy)
    return copy


def lowest(requirements):
    assert all(">=" in each for each in requirements), "each needs a lower bound"
    return [each.replace(">=", "==") for each in requirements]


def other_pins(repository, needed):
    """What the dependencies bring along stays pinned, so that no new release changes the test."""
    own = tuple(re.match("[a-z0-9]+", each)[0] for each in needed)
    pins = (repository / "constraints.txt").read_text().lower().splitlines()
    return "\n".join(pin for pin in pins if not pin.startswith(own))


def use_every_dependency(nacre, directory, catalog):
    """An upload, a download and an audit, and what else has a library of its own."""
    own = Cluster(directory, "--nodes=2", "--profile=rs:1+1", env={"NACRE_CATALOG": catalog})
    own._program = [nacre]
    with own:
        s3, at, data = Endpoint.of(own).boto, {"Bucket": "bkt", "Key": "k"}, payload(MIB)
        own.client.create_bucket("bkt")
        for algorithm in ("CRC64NVME", "XXHASH128"):
            s3.put_object(**at, Body=data, ChecksumAlgorithm=algorithm)
        assert own.client.get("bkt", "k") == data
        assert own.client.audit().verdict == "intact"
        for path in ("/ui/", "/-/metrics", "/v1/openapi.json"):
            assert fetch(own.url + path).status_code == 200


@pytest.mark.long
def test_a_wheel_runs_on_the_lowest_versions_and_a_git_url_on_the_pinned(
    repository, tmp_path, database
):
    """The environment is new, so a dependency that is not declared would be missed."""

    def run_demo(*own_file):
        env = os.environ | {"TMPDIR": str(tmp_path / "scratch")}
        story = " ".join(run(nacre, "demo", *own_file, cwd=tmp_path, env=env).split())
        assert f"on the {kernel.active().name} kernel" in story
        assert "The bytes are identical." in story
        assert list((tmp_path / "scratch").iterdir()) == []

    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    pip = [sys.executable, "-m", "pip", "--quiet", "--python", tmp_path / "env/bin/python"]
    install, nacre = [*pip, "install", "--no-compile"], tmp_path / "env/bin/nacre"
    (tmp_path / "my file").write_bytes(payload(3 * MIB))
    (tmp_path / "scratch").mkdir()
    declared = tomllib.loads((repository / "pyproject.toml").read_text())
    project = declared["project"]

    run(*install, *lowest(declared["build-system"]["requires"]))
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, repository)
    [wheel] = tmp_path.glob("nacre_store-*-abi3-*.whl")
    needed = project["dependencies"] + project["optional-dependencies"]["postgresql"]
    (tmp_path / "pins").write_text(other_pins(repository, needed))
    run(*install, "--only-binary=:all:", "-c", tmp_path / "pins", wheel, *lowest(needed))
    run_demo("my file")
    use_every_dependency(nacre, tmp_path / "data", database.new_database())

    run(*pip, "uninstall", "--yes", "nacre-store", "psycopg", "psycopg-binary", "setuptools")
    assert not nacre.exists()
    run(*install, "-c", repository / "constraints.txt", f"git+{repository.as_uri()}")
    run_demo()


def test_a_service_does_not_start_on_a_uvicorn_that_lacks_a_hook(tmp_path):
    program = (
        "from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol as Protocol\n"
        "del Protocol._start_asgi_task\n"
        "from nacre.cli.main import main\n"
        "main()"
    )
    flags = ["--catalog", tmp_path / "catalog", "--master-key", tmp_path / "key", "--port", "0"]
    command = [sys.executable, "-c", program, "gateway", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "lacks HttpToolsProtocol._start_asgi_task" in done.stderr


def test_the_demo_takes_a_tiny_file_and_refuses_an_empty_one(tmp_path):
    (tmp_path / "file").touch()
    assert run_nacre("demo", tmp_path / "file").returncode == 2
    (tmp_path / "file").write_text("x")
    assert "The bytes are identical." in run_nacre("demo", tmp_path / "file").out
