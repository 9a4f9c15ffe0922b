"""`make cluster-demo`: the demo's story in containers. It removes all that it has started."""

import contextlib
import json
import os
import secrets
import shutil
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from images import CHECKOUT, bases, run, succeeds
from nacre import Client, NacreError, Report, SetupError
from nacre.cli.demo import Story, heading

_START_S_MAX = 300


class Containers:
    unit = "container"

    def __init__(self, images: dict[str, str]) -> None:
        self.project = f"nacredemo{secrets.token_hex(4)}"
        self._env = (
            os.environ
            | images
            | {"PORT": "", "WITNESS_PORT": "", "MANUAL": "true", "COMPOSE_HTTP_TIMEOUT": "300"}
        )
        has_plugin = succeeds("compose", "version")
        if not (has_plugin or shutil.which("docker-compose")):
            raise SetupError("This needs Docker Compose. Install it.")
        self._compose = ["docker", "compose"] if has_plugin else ["docker-compose"]

    def compose(self, *arguments: str) -> str:
        own = ["-p", self.project, "-f", str(CHECKOUT / "deploy/compose.yaml")]
        return run(*self._compose, *own, *arguments, env=self._env)

    def start(self) -> None:
        self._build()
        try:
            self.compose("up", "--detach")
        except SetupError as error:
            raise SetupError(error.detail + self.compose("logs", "--tail", "20")) from None
        give_up_at = time.monotonic() + _START_S_MAX
        while waiting := [
            name for name, it in self.inspect().items() if not _is_ready(it["State"])
        ]:
            if time.monotonic() > give_up_at:
                raise SetupError(
                    f"{waiting[0]} is not healthy:\n{self.compose('logs', waiting[0])}"
                )
            time.sleep(1)

    def inspect(self) -> dict[str, Any]:
        found = json.loads(run("docker", "inspect", *self._ids()))
        return {it["Config"]["Labels"]["com.docker.compose.service"]: it for it in found}

    def client(self) -> Client:
        token = run("docker", "exec", *self._ids("gateway"), "cat", "/cluster/token")
        return Client(self._url("gateway"), token)

    def witness(self, client: Client, bucket: str) -> Report:
        grant = "grant", "create", bucket, "/grant/witness.grant", "--label", "The demo"
        self.compose("run", "--rm", "--no-deps", "-T", "admin", *grant)
        self._env["CLUSTER_KEY"] = client.public_key()
        self.compose("--profile", "witness", "up", "--detach", "--no-deps", "witness")
        give_up_at = time.monotonic() + _START_S_MAX
        with Client(self._url("witness"), "none is needed") as own:
            while time.monotonic() < give_up_at:
                with contextlib.suppress(NacreError):
                    return own.report("1")
                time.sleep(1)
        raise SetupError(f"The witness gave no report:\n{self.compose('logs', 'witness')}")

    def python(self, service: str, code: str) -> str:
        return run("docker", "exec", *self._ids(service), "python3", "-c", code)

    def on_node(self, name: str, action: Callable[[Path], str]) -> str:
        call = f"print(wear.{action.__name__}(pathlib.Path('/node')))"
        return self.python(name, f"import pathlib; from nacre.local import wear; {call}")

    def take_away(self, first: str, second: str) -> str:
        run("docker", "kill", *self._ids(first))
        run("docker", "network", "disconnect", f"{self.project}_storage", *self._ids(second))
        return f"We kill {first}'s container, and cut {second} off the network."

    def _url(self, service: str) -> str:
        [port] = self.inspect()[service]["NetworkSettings"]["Ports"]["7400/tcp"]
        return f"http://127.0.0.1:{port['HostPort']}"

    def _build(self) -> None:
        """Once, and then tagged for each service, since Compose would send the source each time."""
        self.compose("build", "admin")
        listed = run("docker", "images", "--format={{.Repository}}", f"{self.project}?admin")
        stem = listed.strip().removesuffix("admin")  # the two kinds of Compose name it differently
        services = self.compose("--profile", "witness", "config", "--services").split()
        for service in set(services) - {"admin", "postgres"}:
            run("docker", "tag", f"{stem}admin", stem + service)

    def _ids(self, service: str | None = None) -> list[str]:
        labels = [f"project={self.project}", *[f"service={service}"] * bool(service)]
        return run(
            "docker", "ps", "-aq", *(f"--filter=label=com.docker.compose.{it}" for it in labels)
        ).split()


def _is_ready(state: dict[str, Any]) -> bool:
    is_done = state["Status"] == "exited" and state["ExitCode"] == 0
    return bool(is_done or state.get("Health", {}).get("Status") == "healthy")


@contextlib.contextmanager
def running() -> Iterator[Containers]:
    if not shutil.which("docker"):
        raise SetupError("This needs Docker. Install it, or run `make demo`, which does not.")
    run("docker", "version")
    with bases() as images:
        containers = Containers(images)
        try:
            containers.start()
            yield containers
        finally:
            containers.compose(
                "--profile", "witness", "down", "--volumes", "--rmi", "local", "--timeout", "2"
            )


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    heading("1. Build an image, and start a cluster with PostgreSQL")
    try:
        with running() as containers, containers.client() as client:
            Story(containers, client, None).tell()
    except NacreError as error:
        sys.exit(error.detail)
    print("\nThe containers, their volumes and their networks are removed.")


if __name__ == "__main__":
    main()
