"""The Open Inference Protocol over REST, for Triton and KServe clients. A task is a model."""

import asyncio
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, Request, Response

from infida.api import schemas, tensors
from infida.api.gateway import Gateway
from infida.api.native import require_ready
from infida.api.uploads import MAX_BODY_BYTES, checked_image, read_body
from infida.node.errors import RequestError
from infida.node.query import Query, number

_VERSION = "1"
_PARAMETERS = ("min_score", "min_accuracy", "max_latency_ms", "timeout_ms")
_MAX_BASE64_BODY_BYTES = MAX_BODY_BYTES * 4 // 3
_UNKNOWN = schemas.errors({404: "Unknown task or version"})
_UNREADY = schemas.errors({503: "Not ready"})
_EXAMPLE = {"inputs": [{"name": "image", "shape": [1], "datatype": "BYTES", "data": ["/9j/4AAQ"]}]}
_BODY = {"content": {"application/json": {"schema": {"type": "object"}, "example": _EXAMPLE}}}


def router(gateway: Gateway) -> APIRouter:
    node, routes = gateway.node, APIRouter(tags=["Open Inference Protocol"])

    def task_in(name: str) -> str:
        task, marker, number = name.rpartition("/versions/")
        if not marker or name in node.network.tasks:
            task, number = name, _VERSION
        node.routes[task]
        if number != _VERSION:
            raise RequestError(404, f"'{task}' has only version {_VERSION}")
        return task

    @routes.get("/v2")
    async def server_metadata() -> dict[str, Any]:
        return {
            "name": "infida",
            "version": version("infida"),
            "extensions": ["binary_tensor_data"],
        }

    @routes.get("/v2/health/live")
    async def server_live() -> dict[str, bool]:
        return {"live": True}

    @routes.get("/v2/health/ready", responses=_UNREADY)
    async def server_ready() -> dict[str, bool]:
        require_ready(gateway)
        return {"ready": True}

    @routes.get("/v2/models/{model:path}/ready", responses=_UNKNOWN | _UNREADY)
    async def model_ready(model: str) -> dict[str, Any]:
        """Ready when this node or one upstream can serve the task."""
        if (task := task_in(model)) in node.unavailable_tasks():
            raise RequestError(503, f"no node that can be reached has a model for '{task}'")
        return {"name": task, "ready": True}

    @routes.post(
        "/v2/models/{model:path}/infer",
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"requestBody": _BODY},
    )
    async def model_infer(model: str, request: Request) -> Response:
        """One encoded image in `image`, as base64 in JSON or by the binary extension."""
        headers = dict(request.scope["headers"])
        with gateway.admit() as ticket:
            task = task_in(model)
            body = await read_body(ticket, headers, request.receive, _MAX_BASE64_BODY_BYTES)
            call, image = await asyncio.to_thread(tensors.read_request, body, headers)
            # Compressed, it may have been far smaller.
            ticket.hold(len(image))
            given = call.parameters
            limits: dict[str, Any] = {k: number(k, given[k]) for k in _PARAMETERS if k in given}
            answer = await gateway.serve(
                ticket, headers, Query(task, **limits), checked_image(image)
            )
        content, json_bytes = tensors.write_response(call, answer, _VERSION)
        if json_bytes == len(content):
            return Response(content, media_type="application/json")
        extra = {tensors.LENGTH_HEADER: str(json_bytes)}
        return Response(content, headers=extra, media_type="application/octet-stream")

    @routes.get("/v2/models/{model:path}", responses=_UNKNOWN)
    async def model_metadata(model: str) -> dict[str, Any]:
        """`model` is a task's name, which `/versions/1` may follow here and in the other routes."""
        return {
            "name": task_in(model),
            "versions": [_VERSION],
            "platform": "infida",
            "inputs": [{"name": "image", "datatype": "BYTES", "shape": [1]}],
            "outputs": [
                {"name": name, "datatype": datatype, "shape": [-1, *rest]}
                for name, (datatype, rest) in tensors.OUTPUTS.items()
            ],
        }

    return routes
