"""Nacre as a user gets it: built from the files that git tracks, and run outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from nacre_core.field import kernel
from support.cluster import run_nacre
from support.data import MIB, payload, require_tools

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


@pytest.mark.long
def test_the_demo_runs_from_a_wheel_and_from_a_git_url(repository, tmp_path):
    """The environment is new, so a dependency that is not declared would be missed."""
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    pip = [sys.executable, "-m", "pip", "--quiet", "--python", tmp_path / "env/bin/python"]
    run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, repository)
    [wheel] = tmp_path.glob("nacre_store-*-abi3-*.whl")
    (tmp_path / "my file").write_bytes(payload(3 * MIB))
    (tmp_path / "scratch").mkdir()
    env, nacre = os.environ | {"TMPDIR": str(tmp_path / "scratch")}, tmp_path / "env/bin/nacre"
    for source, own_file in [(f"git+{repository.as_uri()}", []), (wheel, ["my file"])]:
        assert not nacre.exists()
        run(*pip, "install", "--no-compile", "-c", repository / "constraints.txt", source)
        story = " ".join(run(nacre, "demo", *own_file, cwd=tmp_path, env=env).split())
        assert f"on the {kernel.active().name} kernel" in story
        assert "The bytes are identical." in story
        assert list((tmp_path / "scratch").iterdir()) == []
        run(*pip, "uninstall", "--yes", "nacre-store")


def test_the_demo_takes_a_tiny_file_and_refuses_an_empty_one(tmp_path):
    (tmp_path / "file").touch()
    assert run_nacre("demo", tmp_path / "file").returncode == 2
    (tmp_path / "file").write_text("x")
    assert "The bytes are identical." in run_nacre("demo", tmp_path / "file").out
