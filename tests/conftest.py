import contextlib
import itertools
import json
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
from hypothesis import settings

from nacre_core.runtime.process import startup
from support import postgresql
from support.cluster import Cluster
from support.openapi import check_against
from support.rig import Rig

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

_IN_CI = bool(os.environ.get("CI"))
_bucket_numbers = itertools.count(1)


def pytest_collection_modifyitems(items):
    """The longest go first, so that the other tests run beside them and not before."""
    items.sort(key=lambda item: not item.get_closest_marker("long"))


def pytest_collection_finish():
    startup.prepare()  # large buffers and a large heap cost the tests what they cost a service


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and _IN_CI:
        report.outcome = "failed"
        report.longrepr = f"A skip fails in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    """No test may find, or be found by, a cluster of the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("NACRE_", "AWS_"))]:
            patch.delenv(name)
        for name in ("XDG_DATA_HOME", "XDG_STATE_HOME"):
            patch.setenv(name, str(tmp_path_factory.mktemp("home")))
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        patch.setenv("NACRE_WORKERS", "1")  # a second would add a third to each start
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("NO_PROXY", "no_proxy"):
            patch.setenv(name, "127.0.0.1,localhost")
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # hundreds of processes start
        patch.delenv("CI", raising=False)  # with it, pytest prints every byte of unequal objects
        yield


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory, private_environment):
    directory = tmp_path_factory.mktemp("shared") / "data"
    with Cluster(directory, env={"NACRE_NODE_DEADLINE_S": "4"}) as started:
        yield started


@pytest.fixture
def cluster(shared_cluster):
    """Seven nodes, run with --manual. Each test finds all of them running, and no data."""
    if shared_cluster.is_worn():
        shared_cluster.begin_anew()
    yield shared_cluster
    shared_cluster.heal()
    shared_cluster.empty()


@pytest.fixture
def client(cluster):
    return cluster.client


@pytest.fixture
def bucket(cluster):
    return cluster.client.create_bucket(f"bucket-{next(_bucket_numbers)}").name


@pytest.fixture
def start_cluster(tmp_path):
    """Starts a cluster of the test's own."""
    with contextlib.ExitStack() as stack:
        names = (f"data-{number}" for number in itertools.count(1))
        yield lambda *flags, **options: stack.enter_context(
            Cluster(tmp_path / next(names), *flags, **options)
        )


@pytest.fixture
def http(cluster):
    """A plain HTTP client, whose every reply is checked against the OpenAPI document."""
    with cluster.http_client(cluster.url) as client:
        document = client.get("/v1/openapi.json").json()
        client.event_hooks["response"].append(lambda reply: check_against(document, reply))
        yield client


@pytest.fixture
def url(bucket):
    return f"/v1/buckets/{bucket}/objects/k"


@pytest.fixture(scope="session")
def database():
    if not postgresql.programs():
        pytest.skip("needs a PostgreSQL server's programs")
    with postgresql.server() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgresql"])
def location(request, tmp_path):
    """Of a catalog that is yet to be made."""
    if request.param == "sqlite":
        return str(tmp_path / "odd name?%.db")
    return request.getfixturevalue("database").new_database()


@pytest.fixture
def rig(tmp_path):
    """Makes a cluster whose services the test starts one by one."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            Rig(tmp_path / "rig", *arguments, **options)
        )


@pytest.fixture
def webhook():
    """Without the alerts about the catalog, which a slow machine can cause at any time."""
    yield from receive_alerts(of_catalog=False)


@pytest.fixture
def catalog_webhook():
    yield from receive_alerts(of_catalog=True)


def receive_alerts(of_catalog):
    """Yields its address and what it has taken. It fails its first call."""
    taken, calls = [], iter([500])

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            alert = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            is_wanted = alert["event"].startswith("catalog") == of_catalog
            status = next(calls, 204) if is_wanted else 200
            taken.extend([alert] * (status == 204))
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/secret-path", taken
        server.shutdown()


@pytest.fixture
def sign_in(cluster):
    def begin(token=cluster.token):
        web = stack.enter_context(
            httpx.Client(base_url=f"{cluster.url}/ui/", verify=False, trust_env=False)
        )
        assert web.post("sign-in", data={"token": token}).status_code == 303
        web.headers["X-Form-Key"] = re.search(r'form_key" value="(\w+)', web.get("buckets").text)[1]
        return web

    with contextlib.ExitStack() as stack:
        yield begin
