"""The Open Inference Protocol over REST, for Triton and KServe clients. A task is a model."""

import asyncio
from functools import partial
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, Request, Response

from infida.api.access import caller_of, for_clients, open_to_all
from infida.api.faces import schemas, tensors
from infida.api.faces.native import require_alive, require_ready
from infida.api.gateway import Call, Gateway
from infida.api.parameters import FLAGS, NUMBERS, flag, number, source_name, unknown_names
from infida.api.uploads import MAX_BODY_BYTES, Upload, checked_image
from infida.node.exchange.errors import RequestError, unknown_task
from infida.node.exchange.query import Query

# Triton's clients send these by themselves.
_OF_THE_PROTOCOL = ("binary_data_output",)
_VERSION = "1"
_TRITON_TYPES = {"BYTES": "TYPE_STRING", "FP32": "TYPE_FP32"}
_MAX_BASE64_BODY_BYTES = MAX_BODY_BYTES * 4 // 3
_UNKNOWN = schemas.errors({404: "Unknown task or version"})
_UNREADY = schemas.errors({503: "Not ready"})
_EXAMPLE = {"inputs": [{"name": "image", "shape": [1], "datatype": "BYTES", "data": ["/9j/4AAQ"]}]}
_BODY = {"content": {"application/json": {"schema": {"type": "object"}, "example": _EXAMPLE}}}


def router(gateway: Gateway) -> APIRouter:
    node, routes = gateway.node, APIRouter(tags=["Open Inference Protocol"])

    def task_in(name: str, request: Request) -> str:
        task, marker, number = name.rpartition("/versions/")
        if not marker or name in node.network.tasks:
            task, number = name, _VERSION
        caller_of(request.scope).check_task(task)
        if task not in node.network.written_tasks:
            raise unknown_task(task, node.network.written_tasks)
        if number != _VERSION:
            raise RequestError(404, f"'{task}' has only version {_VERSION}")
        return task

    async def read(request: Request, upload: Upload) -> Call:
        task = task_in(request.path_params["model"], request)
        gateway.ask_door(request, upload, Query(task))
        body = await upload.body(_MAX_BASE64_BODY_BYTES)
        call, image = await asyncio.to_thread(tensors.read_request, body, upload.headers)
        # A compressed body may be far smaller than its image.
        upload.request.hold(len(image))
        given = call.parameters
        limits: dict[str, Any] = {k: number(k, given[k]) for k in NUMBERS if k in given}
        limits |= {name: flag(name, given[name]) for name in FLAGS if name in given}
        limits["source"] = source_name(given.get("source", ""))
        limits["unknown"] = unknown_names(n for n in given if n not in (*limits, *_OF_THE_PROTOCOL))
        respond = partial(tensors.write_response, call, _VERSION)
        return Call(Query(task, **limits), checked_image(image), respond)

    @routes.get("/v2")
    @for_clients
    async def server_metadata() -> dict[str, Any]:
        extensions = ["binary_tensor_data", "model_configuration"]
        return {"name": "infida", "version": version("infida"), "extensions": extensions}

    @routes.get("/v2/health/live")
    @open_to_all
    async def server_live() -> dict[str, bool]:
        require_alive(gateway)
        return {"live": True}

    @routes.get("/v2/health/ready", responses=_UNREADY)
    @open_to_all
    async def server_ready() -> dict[str, bool]:
        require_ready(gateway)
        return {"ready": True}

    @routes.get("/v2/models/{model:path}/ready", responses=_UNKNOWN | _UNREADY)
    @for_clients
    async def model_ready(model: str, request: Request) -> dict[str, Any]:
        """Ready when this node or one upstream can serve the task."""
        if (task := task_in(model, request)) in node.unavailable_tasks():
            raise RequestError(503, f"no node that can be reached has a model for '{task}'")
        return {"name": task, "ready": True}

    @routes.get("/v2/models/{model:path}/config", responses=_UNKNOWN)
    @for_clients
    async def model_config(model: str, request: Request) -> dict[str, Any]:
        """Triton's model configuration, which its tools read before they send anything."""
        if f"{model}/config" in node.network.tasks:
            return await model_metadata(f"{model}/config", request)
        return {
            "name": task_in(model, request),
            "platform": "infida",
            "backend": "infida",
            "max_batch_size": 0,
            "input": [{"name": "image", "data_type": _TRITON_TYPES["BYTES"], "dims": [1]}],
            "output": [
                {"name": name, "data_type": _TRITON_TYPES[datatype], "dims": [-1, *rest]}
                for name, (datatype, rest) in tensors.OUTPUTS.items()
            ],
        }

    @routes.post(
        "/v2/models/{model:path}/infer",
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"requestBody": _BODY},
    )
    @for_clients
    async def model_infer(model: str, request: Request) -> Response:
        """One encoded image in `image`, as base64 in JSON or by the binary extension."""
        return await gateway.infer(request, read)

    @routes.get("/v2/models/{model:path}", responses=_UNKNOWN)
    @for_clients
    async def model_metadata(model: str, request: Request) -> dict[str, Any]:
        """`model` is a task's name, which `/versions/1` may follow here and in the other routes."""
        return {
            "name": task_in(model, request),
            "versions": [_VERSION],
            "platform": "infida",
            "inputs": [{"name": "image", "datatype": "BYTES", "shape": [1]}],
            "outputs": [
                {"name": name, "datatype": datatype, "shape": [-1, *rest]}
                for name, (datatype, rest) in tensors.OUTPUTS.items()
            ],
        }

    return routes
