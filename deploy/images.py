"""Base images for a machine that can pull none: from Debian's packages, and wheels made here."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from nacre_core.wire.errors import SetupError

CHECKOUT = Path(__file__).resolve().parents[1]

_SUITE, _PYTHON = "bookworm", "3.11"
_USUAL = {
    "BASE_IMAGE": "python:3.11-slim-bookworm",
    "BUILD_IMAGE": "python:3.11-bookworm",
    "POSTGRES_IMAGE": "postgres:17-bookworm",
}
_PULL_S_MAX = 600


def run(*command: str | Path, env: dict[str, str] | None = None) -> str:
    done = subprocess.run(
        command, env=env, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if done.returncode:
        raise SetupError(
            f"{' '.join(map(str, command))} failed:\n{(done.stdout + done.stderr)[-3000:]}"
        )
    return done.stdout


@contextlib.contextmanager
def bases() -> Iterator[dict[str, str]]:
    """The variables that name them to Compose."""
    wanted = {name: os.environ.get(name) or image for name, image in _USUAL.items()}
    if all(succeeds("image", "inspect", it) or succeeds("pull", it) for it in wanted.values()):
        yield wanted
        return
    print("   No image can be pulled, so the bases are built from Debian's packages.", flush=True)
    python, postgres = _from_debian("python3-venv"), _from_debian("postgresql")
    wheels = CHECKOUT / "deploy/wheels"
    try:
        _make_wheels(wheels)
        yield {"BASE_IMAGE": python, "BUILD_IMAGE": python, "POSTGRES_IMAGE": postgres}
    finally:
        shutil.rmtree(wheels, ignore_errors=True)


def succeeds(*arguments: str) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        command = ["docker", *arguments]
        return not subprocess.run(command, capture_output=True, timeout=_PULL_S_MAX).returncode
    return False


def _from_debian(package: str) -> str:
    """It is kept, as a pulled image would be."""
    image = f"nacre-base-{package}:{_SUITE}"
    if succeeds("image", "inspect", image):
        return image
    if not shutil.which("mmdebstrap"):
        raise SetupError("Building a base image needs mmdebstrap. Install it with apt.")
    with tempfile.TemporaryDirectory() as directory:
        run(
            "mmdebstrap",
            "--variant=essential",
            f"--include={package}",
            *(f"--dpkgopt=path-exclude=/usr/share/{it}/*" for it in ("doc", "info", "locale")),
            '--customize-hook=rm -rf "$1"/var/lib/postgresql/*',
            _SUITE,
            archive := Path(directory, "root.tar"),
            *filter(None, [os.environ.get("DEBIAN_MIRROR")]),
        )
        run("docker", "import", "--change", "ENV PATH=/usr/sbin:/usr/bin", archive, image)
    return image


def _make_wheels(wheels: Path) -> None:
    pip = [sys.executable, "-m", "pip", "--quiet"]
    shutil.rmtree(wheels, ignore_errors=True)
    with tempfile.TemporaryDirectory() as directory:
        # From a copy, so that nothing stale in the checkout gets in, and nothing is left there.
        skipped = shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info", "__pycache__")
        copy = shutil.copytree(CHECKOUT, Path(directory, "source"), ignore=skipped)
        run(*pip, "wheel", "--no-deps", "--wheel-dir", wheels, copy)
    [own] = wheels.glob("*.whl")
    target = ["--python-version", _PYTHON, "--only-binary", ":all:", "--dest", str(wheels)]
    run(*pip, "download", *target, "-c", CHECKOUT / "constraints.txt", f"{own}[postgresql]")
