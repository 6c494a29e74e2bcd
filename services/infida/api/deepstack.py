"""DeepStack's detection route, as Frigate and Home Assistant call it."""

import asyncio
from dataclasses import replace
from typing import Annotated, Any

from fastapi import APIRouter, Request
from fastapi import Query as Parameter
from fastapi.responses import JSONResponse

from infida.api import schemas
from infida.api.gateway import EXTRA_HEADERS, Gateway
from infida.api.uploads import image_in, is_form, read_body, read_form
from infida.node.errors import RequestError, unavailable
from infida.node.query import Answer, number, parse_query

PATH = "/v1/vision/detection"
# Frigate has room for twenty detections, and crashes on one more.
MAX_PREDICTIONS = 20
# The key may come last in the form, so a stranger gets this far and no further.
MAX_UNCHECKED_UPLOADS = 16
_MAX_UNCHECKED_BYTES = 8 << 20
_DEFAULT_CONFIDENCE = "0.4"
_FORM = {
    "type": "object",
    "required": ["image"],
    "properties": {
        "image": {"type": "string", "format": "binary"},
        "min_confidence": {"type": "number", "minimum": 0, "maximum": 1, "default": 0.4},
        "api_key": {"type": "string"},
    },
}


def router(gateway: Gateway) -> APIRouter:
    routes = APIRouter(tags=["DeepStack"])
    unchecked = asyncio.Semaphore(MAX_UNCHECKED_UPLOADS)

    @routes.post(
        PATH,
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"requestBody": {"content": {"multipart/form-data": {"schema": _FORM}}}},
    )
    async def detection(
        request: Request,
        task: Annotated[str | None, Parameter(description="By default the first task")] = None,
    ) -> JSONResponse:
        """Up to 20 objects, best first. The URL takes `/infer`'s parameters but `min_score`."""
        try:
            answer = await _detect(gateway, unchecked, request)
        except RequestError as error:
            failure = {"success": False, "predictions": [], **error.body}
            return JSONResponse(failure, error.status, EXTRA_HEADERS.get(error.status))
        predictions = [_prediction(found) for found in answer["detections"][:MAX_PREDICTIONS]]
        return JSONResponse(
            {
                "success": True,
                "predictions": predictions,
                "duration": round(answer["timing_ms"]["total"]),
                **{key: answer[key] for key in ("node", "variant", "emulated")},
            }
        )

    return routes


async def _detect(gateway: Gateway, unchecked: asyncio.Semaphore, request: Request) -> Answer:
    headers = dict(request.scope["headers"])
    with gateway.admit() as ticket:
        if gateway.access.admits_client(headers):
            body = await read_body(ticket, headers, request.receive)
        elif unchecked.locked():
            raise unavailable("too many uploads have yet to show their key")
        else:
            async with unchecked:
                body = await read_body(ticket, headers, request.receive, _MAX_UNCHECKED_BYTES)
        form = await read_form(body) if is_form(body) else []
        fields = {part.name: part.content for part in form if not part.is_file}
        gateway.access.require_client(headers, fields.get("api_key", b""))
        confidence = fields.get("min_confidence", b"").decode("latin-1") or _DEFAULT_CONFIDENCE
        query = replace(
            parse_query(request.scope["query_string"]),
            min_score=number("min_confidence", confidence, like="min_score"),
        )
        return await gateway.serve(ticket, headers, query, image_in(form))


def _prediction(detection: dict[str, Any]) -> dict[str, Any]:
    corners = zip(("x_min", "y_min", "x_max", "y_max"), map(round, detection["box"]), strict=True)
    return {"label": detection["label"], "confidence": detection["score"], **dict(corners)}
