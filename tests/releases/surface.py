"""Gathers, from the code that is installed, what docs/api.md says stays compatible."""

import asyncio
import contextlib
import inspect
import io
import json
import os
import re
import signal
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest import mock

import botocore.session
import httpx
import pydantic
import typer
from prometheus_client.parser import text_string_to_metric_families

import nacre
from nacre.cli.main import app  # private, but help texts are no ground for comparing flags
from nacre_core.wire.reports import Alert  # private, but a node's alert takes a minute to come
from releases import facts
from support.cluster import Cluster, run_nacre, wait_until
from support.s3 import Endpoint

_PROJECT = Path(__file__).parents[2]
_PROTOCOLS = {"__enter__", "__exit__", "__iter__", "__aenter__", "__aexit__", "__aiter__"}
_BUCKET, _KEY = "scans", "maps/north"


def gather(scratch):
    """On a cluster of its own, since it enrols nodes, and in the end loses the catalog."""
    root = typer.main.get_command(app)
    found = {*_names(), *_errors(nacre.NacreError), *_alerts()}
    found |= {*_commands("nacre", root), *_settings(root, scratch / "nacre.toml")}
    flags = "--nodes", "2", "--profile", "copies:2"
    with (
        _webhook() as (url, alerts),
        Cluster(
            scratch / "data", *flags, env={"NACRE_WEBHOOK_URL": url, "NACRE_KERNEL": "portable"}
        ) as cluster,
    ):
        cluster.client.create_bucket(_BUCKET)
        cluster.client.put(_BUCKET, _KEY, b"content")
        found |= {*_objects(cluster), *asyncio.run(_async_objects(cluster))}
        found |= {*_rest(cluster), *_s3(cluster), *_variables(cluster, scratch)}
        found |= {*facts.of_sample("cluster.json", cluster.info, "gateway", "auditor", "nodes")}
        found |= {*_outputs(root, cluster, scratch)}
        found |= {*_metrics(cluster)}  # by now, audits and faults have labels to show
        alert = wait_until(lambda: alerts, "NACRE_WEBHOOK_URL is told of the damage")[0]
        found |= {*facts.of_sample("post to NACRE_WEBHOOK_URL", alert)}
        cluster.stop(signal.SIGTERM)
    found |= {*_outputs_at_rest(cluster.directory, scratch)}
    return found


def _names():
    public = {name: getattr(nacre, name) for name in nacre.__all__}
    for name, value in public.items():
        yield f"sdk nacre has {name}"
        if not isinstance(value, type):
            continue
        bases = public | {"Exception": Exception, "pydantic.BaseModel": pydantic.BaseModel}
        for other, base in bases.items():
            if isinstance(base, type) and other != name and issubclass(value, base):
                yield f"sdk {name} derives from {other}"
        if issubclass(value, pydantic.BaseModel):
            schema = value.model_json_schema(mode="serialization", by_alias=False)
            yield from facts.of_schema(f"sdk {name}", schema, schema)
        elif issubclass(value, nacre.NacreError):
            yield f"sdk {name} stands for {value.status} {value.code}"
    for made in (nacre.Client, nacre.AsyncClient, nacre.Edit, nacre.NacreError):
        name = next(name for name, value in public.items() if value is made)
        yield from facts.of_callable(f"sdk {name}()", made)


def _errors(kind):
    yield f"error code {kind.code} has status {kind.status}"
    for child in kind.__subclasses__():
        if child.__module__ == nacre.NacreError.__module__:  # the others never leave a service
            yield from _errors(child)


def _members(name, instance):
    """Of an instance, so that it does not matter how its class comes by them."""
    assert isinstance(instance, getattr(nacre, name))
    for member in set(dir(instance)) - set(dir(Exception)):
        if member in _PROTOCOLS or not member.startswith("_"):
            yield f"sdk {name} has {member}"
            if callable(value := getattr(instance, member)) and member not in _PROTOCOLS:
                yield from facts.of_callable(f"sdk {name}.{member}()", value)


def _objects(cluster):
    yield from _members("Client", cluster.client)
    yield from _members("Edit", nacre.Edit.append(b""))
    yield from _members("NacreError", nacre.NacreError("detail"))
    with cluster.client.stream(_BUCKET, _KEY) as download:
        yield from _members("Download", download)


async def _async_objects(cluster):
    async with nacre.AsyncClient(cluster.url, cluster.token) as client:
        found = [*_members("AsyncClient", client), *_ways_to_wait(client)]
        found += _members("AsyncFile", await client.open(_BUCKET, _KEY))
        async with client.stream(_BUCKET, _KEY) as download:
            return [*found, *_members("AsyncDownload", download)]


def _ways_to_wait(client):
    """By what a call returns. Nothing is awaited, so nothing is sent."""
    ways = {"__await__": "await", "__aiter__": "async for", "__aenter__": "async with"}
    plausible = {"data": b"", "url": client.url}
    for name in dir(client):
        if name.startswith("_") or not callable(method := getattr(client, name)):
            continue
        given = {
            it.name: plausible.get(it.name, "absent")
            for it in inspect.signature(method).parameters.values()
            if it.default is it.empty and it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)
        }
        result = method(**given)
        for mark, way in ways.items():
            if hasattr(result, mark):
                yield f"sdk AsyncClient.{name}() is for `{way}`"
        if inspect.iscoroutine(result):
            result.close()


def _children(command):
    context = typer.Context(command)
    names = command.list_commands(context) if hasattr(command, "list_commands") else ()
    return {name: command.get_command(context, name) for name in names}


def _commands(name, command):
    yield from facts.of_command(f"command {name}", command)
    for word, child in _children(command).items():
        yield from _commands(f"{name} {word}", child)


def _invoke(root, *arguments, env=None):
    """In this process, since each new one would take most of a second."""
    with mock.patch.dict(os.environ, env or {}), contextlib.redirect_stdout(io.StringIO()) as out:
        status = root.main([*map(str, arguments)], "nacre", standalone_mode=False)
    return status or 0, out.getvalue()


def _settings(root, file):
    tried = {("", "kernel"), ("", "webhook_url")}  # which have no flag
    for word, command in _children(root).items():
        for name in (it.name for it in command.params if it.envvar):
            tried |= {("", name), (f"[{word}]", name)}
    for section, name in tried:
        file.write_text(f"{section}\n{name} = 1\n")
        with contextlib.suppress(nacre.InvalidRequestError):
            _invoke(root, "up", "--config", file, "--help")
            yield f"settings {section or 'file'} takes {name}"


def _variables(cluster, scratch):
    """Those without a flag. Every command in `_outputs` needs NACRE_URL and NACRE_TOKEN."""
    if cluster.client.status().kernel == "portable":
        yield "variable NACRE_KERNEL chooses the kernel"
    (file := scratch / "token").write_text(cluster.token)
    with (
        mock.patch.dict(os.environ, NACRE_TOKEN_FILE=str(file), NACRE_DATA=str(scratch / "none")),
        nacre.Client(cluster.url) as client,
    ):
        if client.status().nodes:
            yield "variable NACRE_TOKEN_FILE gives the token"
    with mock.patch.dict(os.environ, NACRE_CA_FILE=str(scratch / "none")):
        try:
            nacre.Client(cluster.url.replace("http:", "https:"), cluster.token).close()
        except nacre.SetupError:
            yield "variable NACRE_CA_FILE is read"


def _rest(cluster):
    yield from facts.of_openapi(cluster.http.get("/v1/openapi.json").json())
    for path in ("/v1/openapi.json", "/v1/public-key", "/-/health", "/-/ready", "/-/metrics"):
        if httpx.get(cluster.url + path, timeout=60, trust_env=False).is_success:
            yield f"rest GET {path} needs no token"


def _s3(cluster):
    """Those that the manual calls served, if the gateway knows them too. Most lack their bodies."""
    manual = (_PROJECT / "docs/s3.md").read_text().partition("## Operations")[2]
    listed = set(re.findall(r"\w+", manual.partition("### Not implemented")[0]))
    endpoint = Endpoint.of(cluster)
    # A new one, since a client's calls cut the bucket out of the paths in its own.
    model = botocore.session.Session().get_service_model("s3")
    for name in sorted(listed & set(model.operation_names)):
        operation = model.operation_model(name)
        path = operation.http["requestUri"].replace("{Key+}", "probe")
        path, _, query = path.replace("{Bucket}", _BUCKET).partition("?")
        shape, parameters, headers = operation.input_shape, [query] if query else [], {}
        for place in (shape.members[member].serialization for member in shape.required_members):
            if place.get("location") == "querystring":
                parameters.append(f"{place['name']}=1")
            elif place.get("name") == "x-amz-copy-source":
                headers[place["name"]] = f"{_BUCKET}/{_KEY}"
        address = f"{path}?{'&'.join(parameters)}".removesuffix("?")
        reply = endpoint.send(operation.http["method"], address, headers=headers)
        if reply.status_code < 500 and reply.status_code not in (403, 405):
            yield f"s3 serves {name}"


def _metrics(cluster):
    for service in ("gateway", "auditor"):
        text = httpx.get(f"{cluster.urls[service]}/-/metrics", timeout=60, trust_env=False).text
        for family in text_string_to_metric_families(text):
            subject = f"metrics of the {service}: {family.name}"
            yield f"{subject} is a {family.type}"
            yield from (
                f"{subject} has label {name}" for it in family.samples for name in it.labels
            )


@contextlib.contextmanager
def _webhook():
    taken = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            taken.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response_only(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", taken
        finally:
            server.shutdown()


def _alerts():
    schema = Alert.model_json_schema(mode="serialization")
    yield from facts.of_schema("alert", schema, schema)
    rules = (_PROJECT / "deploy/alerts.yaml").read_text()
    yield from (f"alert rules have {name}" for name in re.findall(r"- alert: (\w+)", rules))


def _printed(label, status, text):
    yield f"output of nacre {label} comes with exit status {status}"
    yield from facts.of_sample(f"output of nacre {label}", json.loads(text), "changed")


def _outputs(root, cluster, scratch):
    env = {"NACRE_URL": cluster.url, "NACRE_TOKEN": cluster.token}
    found, name = [], f"{_BUCKET}/{_KEY}"

    def run(command, *arguments, case=""):
        words = [*command.split(), *arguments, "--json"]
        if command.startswith("get"):  # which takes over its process's signals
            done = run_nacre(*words, env=env)
            status, text = done.returncode, done.out
        else:
            status, text = _invoke(root, *words, env=env)
        found.extend(_printed(f"{command} {case}".strip(), status, text))
        return json.loads(text)

    (tree := scratch / "tree").mkdir()
    (file := tree / "file").write_text("content")
    for command in ("profiles", "status", "ls", "nodes ls", "monitor", "gc", "report key"):
        run(command)
    run("mb", "spare")
    run("put", file, "spare")
    run("put -r", tree, "spare/tree")
    run("ls", "spare", case="BUCKET")
    run("stat", "spare/file")
    run("edit", "spare/file", "append", file)
    run("get", "spare/file", scratch / "copy")
    run("get -r", "spare/tree", scratch / "copies")
    run("rm", "spare/file")
    run("rm -r", "spare/tree")
    run("rb", "spare")

    key = run("key create")
    run("key ls")
    run("key revoke", key["access_key"])
    grant = run("grant create", _BUCKET, grant_file := scratch / "grant")
    found += facts.of_sample("grant file", json.loads(grant_file.read_text()), "nodes", "segments")
    run("grant ls")
    run("grant revoke", grant["id"])

    run("chaos flip", name, "--data", cluster.directory)
    run("audit", "--no-repair", case="that leaves damage")
    (report := scratch / "report").write_text(json.dumps(run("audit")))
    run("report ls")
    run("report show", 1)
    run("report verify", report)
    found += _printed("report export", *_invoke(root, "report", "export", env=env))
    run("snapshot")

    with socket.socket() as held:  # bound, so that it is nobody else's, and never listening
        held.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{held.getsockname()[1]}"
        run("nodes add", "spare", url, scratch / "added")
        run("nodes change", "spare", "--zone", "east")
        run("nodes drain", "spare")
        run("nodes remove", "spare")
        run("nodes rebalance")
        run("jobs")
        run("nodes replace", "node-2", scratch / "replaced", "--url", url)

    for case, target in {"failure": f"{_BUCKET}/absent", "misuse": "Not a bucket"}.items():
        found.append(f"exit status on {case} is {run_nacre('stat', target, env=env).returncode}")
    return found


def _outputs_at_rest(directory, scratch):
    for path in directory.glob("catalog.db*"):
        path.unlink()
    for command, flags in {"recover": [], "catalog move": ["--to", scratch / "moved.db"]}.items():
        done = run_nacre(*command.split(), *flags, "--data", directory, "--json")
        assert done.out, done.err
        yield from _printed(command, done.returncode, done.out)
