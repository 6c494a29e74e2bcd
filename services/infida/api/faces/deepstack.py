"""DeepStack's detection route, as Frigate and Home Assistant call it."""

from dataclasses import replace
from typing import Any

import orjson
from fastapi import APIRouter, Request, Response

from infida.api.faces import schemas
from infida.api.gateway import Call, Gateway
from infida.api.parameters import OPENAPI, number, parse_query
from infida.api.responses import json_response
from infida.api.uploads import Upload, image_in_form
from infida.node.answer import Answer
from infida_models.vision.results import Detection

# Frigate has room for twenty detections, and crashes on one more.
MAX_PREDICTIONS = 20
_DEFAULT_CONFIDENCE = 0.4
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
    routes = APIRouter(tags=["DeepStack"])

    @routes.post(
        "/v1/vision/detection",
        responses=schemas.INFERENCE_ERRORS,
        openapi_extra={"parameters": [OPENAPI["task"]], "requestBody": _BODY},
    )
    async def detection(request: Request) -> Response:
        """Up to 20 objects, best first. The URL takes `/infer`'s parameters but `min_score`."""
        return await gateway.infer(request, _read, success=False, predictions=[])

    return routes


async def _read(request: Request, upload: Upload) -> Call:
    query = parse_query(request.scope["query_string"])
    confidence = (await upload.field("min_confidence")).decode("latin-1") or _DEFAULT_CONFIDENCE
    query = replace(query, min_score=number("min_confidence", confidence, like="min_score"))
    return Call(query, image_in_form(await upload.form()), _respond)


def _respond(answer: Answer) -> Response:
    content = {
        "success": True,
        "predictions": [*map(_prediction, answer.prediction().detections[:MAX_PREDICTIONS])],
        "duration": round(answer.total_ms),
        "node": answer.node,
        "variant": answer.variant,
        "emulated": answer.emulated,
    }
    return json_response(orjson.dumps(content))


def _prediction(found: Detection) -> dict[str, Any]:
    corners = zip(("x_min", "y_min", "x_max", "y_max"), map(round, found.box), strict=True)
    return {"label": found.label, "confidence": found.score, **dict(corners)}
