"""Routes for nodes, jobs and snapshots."""

from http import HTTPStatus

from fastapi import FastAPI, Request, Response

from nacre_core.runtime.http.requests import read_json, while_connected
from nacre_core.wire.api import NodeInfo
from nacre_core.wire.documents import Request as Document
from nacre_core.wire.operations import (
    Histories,
    HistoriesRequest,
    Identity,
    Job,
    JobList,
    JobRequest,
    NodeChange,
    NodeList,
    NodeRequest,
    Placing,
    Snapshot,
    StopAdvice,
)
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.rest.parameters import CallersStore, json_body, takes
from nacre_store.api import Membership

_NODE_PATH = "/v1/nodes/{name}"


def add_routes(app: FastAPI, membership: Membership, auditor: AuditorLink) -> None:
    _add_node_routes(app, membership)
    _add_job_routes(app, membership, auditor)


def _add_node_routes(app: FastAPI, membership: Membership) -> None:
    @app.get("/v1/nodes", dependencies=takes())
    async def list_nodes() -> NodeList:
        return await membership.nodes()

    @app.post(
        "/v1/nodes",
        status_code=HTTPStatus.CREATED,
        dependencies=takes(),
        openapi_extra=json_body(NodeRequest),
    )
    async def add_node(store: CallersStore, request: Request) -> Identity:
        """The reply is the node's node.json. Once it runs, it is given its share of the data."""
        return await membership.add(store.access, await read_json(request, NodeRequest))

    @app.patch(_NODE_PATH, dependencies=takes(), openapi_extra=json_body(NodeChange))
    async def change_node(store: CallersStore, name: str, request: Request) -> NodeInfo:
        return await membership.change(store.access, name, await read_json(request, NodeChange))

    @app.post(
        f"{_NODE_PATH}/replacement",
        status_code=HTTPStatus.CREATED,
        dependencies=takes(),
        openapi_extra=json_body(Placing),
    )
    async def replace_node(store: CallersStore, name: str, request: Request) -> Identity:
        """The reply is the node.json for an empty disk. What the old held is moved or rebuilt."""
        return await membership.replace(store.access, name, await read_json(request, Placing))

    @app.get(f"{_NODE_PATH}/may-stop", dependencies=takes())
    async def may_stop_node(name: str) -> StopAdvice:
        """Whether it may be stopped for a while just now, as for an upgrade."""
        return await membership.may_stop(name)

    @app.delete(_NODE_PATH, status_code=HTTPStatus.NO_CONTENT, dependencies=takes())
    async def remove_node(store: CallersStore, name: str) -> None:
        """Only a node that holds nothing can be removed."""
        await membership.remove(store.access, name)


def _add_job_routes(app: FastAPI, membership: Membership, auditor: AuditorLink) -> None:
    @app.get("/v1/jobs", dependencies=takes())
    async def list_jobs() -> JobList:
        return await membership.jobs()

    @app.post(
        "/v1/jobs",
        status_code=HTTPStatus.ACCEPTED,
        dependencies=takes(),
        openapi_extra=json_body(JobRequest),
    )
    async def start_job(request: Request) -> Job:
        return await membership.start_job(await read_json(request, JobRequest))

    @app.post("/v1/snapshots", response_model=Snapshot, dependencies=takes())
    async def take_snapshot(request: Request) -> Response:
        """Copies the catalog to the nodes now, and answers when done."""
        asked = await read_json(request, Document)
        return await while_connected(request.scope, auditor.post("/v1/snapshots", asked))

    @app.post(
        "/v1/histories",
        response_model=Histories,
        dependencies=takes(),
        openapi_extra=json_body(HistoriesRequest),
    )
    async def compare_histories(request: Request) -> Response:
        """If the catalog has two histories, lists the changes that only one has."""
        asked = await read_json(request, HistoriesRequest)
        return await while_connected(request.scope, auditor.post("/v1/histories", asked))
