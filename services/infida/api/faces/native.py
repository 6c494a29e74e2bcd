"""The node's own routes: inference, allocation, the network and health."""

from functools import partial
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request, Response

from infida.api.access import caller_of, for_clients, open_to_all
from infida.api.faces import schemas
from infida.api.gateway import Call, Gateway
from infida.api.keys.clients import Client
from infida.api.parameters import OPENAPI, parse_query
from infida.api.responses import json_response
from infida.api.uploads import Upload
from infida.node.exchange.errors import RequestError
from infida.node.status import reports
from infida.node.status.network_status import NetworkStatus
from infida.node.status.states import statuses

_FILE = {"type": "string", "format": "binary"}
_IMAGE_BODY = {
    "required": True,
    "content": {
        "multipart/form-data": {
            "schema": {"type": "object", "properties": {"image": _FILE}, "required": ["image"]}
        },
        "application/octet-stream": {"schema": _FILE},
    },
}


async def read(gateway: Gateway, request: Request, upload: Upload) -> Call:
    query = parse_query(request.scope["query_string"])
    gateway.ask_door(request, upload, query)
    return Call(query, await upload.image())


def router(gateway: Gateway) -> APIRouter:
    node, routes = gateway.node, APIRouter(tags=["infida"])
    network_status = NetworkStatus(gateway.fleet)

    @routes.post(
        "/infer",
        response_model=schemas.Inference,
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"parameters": [*OPENAPI.values()], "requestBody": _IMAGE_BODY},
    )
    @for_clients
    async def infer(request: Request) -> Response:
        """Run one image through the best model on the path, here or upstream."""
        return await gateway.infer(request, partial(read, gateway))

    @routes.get("/allocation", response_model=schemas.Allocation)
    async def allocation() -> Response:
        """The models that this node holds, and its policy's fractional state."""
        # Return a `Response`, because FastAPI would drop any key that the schema lacks.
        return json_response(orjson.dumps(reports.allocation(node)))

    @routes.get("/network", response_model=dict[str, Any])
    @for_clients
    async def network(request: Request) -> Response:
        """The nodes with their URLs, the links, and the tasks with their paths from here."""
        known = statuses(gateway.fleet, node.network.nodes)
        whole = reports.description(node, {name: each.get("url") for name, each in known.items()})
        caller = caller_of(request.scope)
        if caller.client and not caller.is_operator:
            whole = _as_seen_by(caller.client, whole)
        return json_response(orjson.dumps(whole))

    @routes.get("/status")
    async def status(
        search: Annotated[str, Query(description="Only nodes with this text")] = "",
        site: Annotated[str, Query(description="Only the nodes of this site")] = "",
        limit: Annotated[int | None, Query(ge=0, description="So many, worst first")] = None,
    ) -> Response:
        """The network's totals, and every node's health, models and recent traffic."""
        return json_response(await network_status.json(search, site, limit))

    @routes.get("/healthz", responses=schemas.errors({503: "The device hangs or fails"}))
    @open_to_all
    async def healthz() -> dict[str, str]:
        """200 as long as the process and its device answer."""
        require_alive(gateway)
        return {"status": "ok"}

    @routes.get("/readyz", responses=schemas.errors({503: "Starting, stopping or cut off"}))
    @open_to_all
    async def readyz() -> dict[str, str]:
        """200 while the node should be sent requests."""
        require_ready(gateway)
        return {"status": "ready"}

    return routes


def _as_seen_by(client: Client, whole: dict[str, Any]) -> dict[str, Any]:
    """Return the network as a client may see it.

    It has only this node and the client's tasks, with the client's default task first.
    """
    tasks = {task["name"]: task for task in whole["tasks"]}
    return whole | {
        "nodes": [
            each | {"entry": True} for each in whole["nodes"] if each["name"] == whole["node"]
        ],
        "links": [],
        "tasks": [tasks[name] for name in client.tasks or tasks if name in tasks],
    }


def require_alive(gateway: Gateway) -> None:
    if problem := gateway.node.watchdog.problem:
        raise RequestError(503, problem)


def require_ready(gateway: Gateway) -> None:
    if reason := gateway.node.not_ready():
        raise RequestError(503, reason)
