"""DeepStack's routes, as Home Assistant, Blue Iris and Frigate call them. A task is a model."""

import re
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import orjson
from fastapi import APIRouter, Request, Response

from infida.api.access import caller_of, for_clients, open_to_all, takes_key_in_form
from infida.api.faces import schemas
from infida.api.gateway import Call, Gateway
from infida.api.parameters import OPENAPI, number, parse_query
from infida.api.responses import json_response
from infida.api.uploads import Upload, image_in_form
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Query
from infida_models.vision.results import Detection

# Frigate has room for twenty detections, and crashes on one more.
_MOST_FOR_FRIGATE = 20
_DEFAULT_CONFIDENCE = 0.4
# These are CodeProject.AI's own models for cameras. Viseron asks for the first by default.
_GENERAL_MODELS = ("ipcam-general", "ipcam-combined")
_FORM = {
    "type": "object",
    "required": ["image"],
    "properties": {
        "image": {"type": "string", "format": "binary"},
        "min_confidence": OPENAPI["min_score"]["schema"] | {"default": _DEFAULT_CONFIDENCE},
        "api_key": {"type": "string"},
    },
}
_BODY = {"content": {"multipart/form-data": {"schema": _FORM}}}


def router(gateway: Gateway) -> APIRouter:
    node, routes = gateway.node, APIRouter(tags=["DeepStack"])

    def detects(task: str) -> bool:
        return node.network.variants(task)[0].kind == "detection"

    async def read(request: Request, upload: Upload, task: str | None = None) -> Call:
        query = parse_query(request.scope["query_string"])
        query = replace(query, task=task or query.task)
        gateway.ask_door(request, upload, query)
        return await _read_form(upload, query)

    async def read_custom(request: Request, upload: Upload) -> Call:
        name = request.path_params["task"]
        if name in _GENERAL_MODELS and name not in node.network.tasks:
            return await read(request, upload)
        caller_of(request.scope).check_task(name)
        task = node.tables[name].task.name
        if not detects(task):
            raise RequestError(400, f"'{task}' classifies images and finds no objects; use /infer")
        query, image, _ = await read(request, upload, task)
        return Call(query, image, partial(_respond, None))

    @routes.post(
        "/v1/vision/detection",
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"parameters": [OPENAPI["task"], OPENAPI["source"]], "requestBody": _BODY},
    )
    @takes_key_in_form
    async def detection(request: Request) -> Response:
        """Objects, best first. The URL takes `/infer`'s parameters but `min_score`."""
        return await gateway.infer(request, read, success=False, predictions=[])

    @routes.get("/v1/vision/custom/list", include_in_schema=False)
    @routes.post("/v1/vision/custom/list")
    @for_clients
    async def custom_models(request: Request) -> dict[str, Any]:
        """The tasks that detect objects."""
        allowed = filter(caller_of(request.scope).may_use, node.network.written_tasks)
        return {"success": True, "models": [*filter(detects, allowed)]}

    @routes.post(
        "/v1/vision/custom/{task:path}",
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"requestBody": _BODY},
    )
    @takes_key_in_form
    async def custom_detection(task: str, request: Request) -> Response:
        """Like `/v1/vision/detection`, for clients that can choose a task only by its path."""
        return await gateway.infer(request, read_custom, success=False, predictions=[])

    @routes.post("/v1/server/status/ping", include_in_schema=False)
    @routes.get("/v1/server/status/ping")
    @routes.post("/v1/status/ping", include_in_schema=False)
    @routes.get("/v1/status/ping")
    @open_to_all
    async def ping() -> dict[str, bool]:
        return {"success": True}

    @routes.post("/v1/status/updateavailable", include_in_schema=False)
    @routes.get("/v1/status/updateavailable")
    @open_to_all
    async def update_available() -> dict[str, Any]:
        """Always no, since a node asks nobody about updates."""
        numbers = map(int, re.findall(r"\d+", version("infida")))
        ours = dict(zip(("major", "minor", "patch"), numbers, strict=False))
        return {"success": True, "updateAvailable": False, "current": ours, "latest": ours}

    return routes


async def _read_form(upload: Upload, query: Query) -> Call:
    confidence = (await upload.field("min_confidence")).decode("latin-1") or _DEFAULT_CONFIDENCE
    query = replace(query, min_score=number("min_confidence", confidence, like="min_score"))
    most = _MOST_FOR_FRIGATE if await _may_be_frigate(upload) else None
    return Call(query, image_in_form(await upload.form()), partial(_respond, most))


async def _may_be_frigate(upload: Upload) -> bool:
    """Return whether the client may be Frigate, which does not name itself.

    Frigate uses `requests`, sends a key, and never sets a confidence.
    """
    fields = {part.name for part in await upload.form()}
    uses_requests = upload.headers.get(b"user-agent", b"").startswith(b"python-requests")
    return "min_confidence" not in fields and (uses_requests or "api_key" in fields)


def _respond(most: int | None, answer: Answer) -> Response:
    detections = answer.prediction().detections
    content = {
        "success": True,
        "predictions": [*map(_prediction, detections[:most])],
        "duration": round(answer.total_ms),
        "node": answer.node,
        "variant": answer.variant,
        **answer.remarks,
        **({"truncated": True} if most and len(detections) > most else {}),
        "emulated": answer.emulated,
    }
    return json_response(orjson.dumps(content))


def _prediction(found: Detection) -> dict[str, Any]:
    corners = zip(("x_min", "y_min", "x_max", "y_max"), map(round, found.box), strict=True)
    return {"label": found.label, "confidence": found.score, **dict(corners)}
