"""The Open Inference Protocol's messages: JSON, perhaps followed by binary tensors."""

import base64
import struct
import zlib
from typing import Annotated, Any

import orjson
from pydantic import BaseModel, Field, ValidationError
from starlette.responses import Response

from infida.api.responses import json_response
from infida.api.uploads import MAX_BODY_BYTES, Headers
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError

LENGTH_HEADER = "inference-header-content-length"
OUTPUTS = {"boxes": ("FP32", [4]), "scores": ("FP32", []), "labels": ("BYTES", [])}
"""This gives each output's type, and its shape after the first dimension."""

_ELEMENT_LENGTH = struct.Struct("<I")
# One encoded image needs a few commas. A pixel tensor has millions and would stall the node.
_MAX_JSON_COMMAS = 1000
_Parameters = dict[str, str | bool | int | float]


class _Tensor(BaseModel):
    name: str
    parameters: _Parameters = {}


class _Input(_Tensor):
    datatype: str
    shape: list[int]
    data: list[Any] | str | None = None


class InferRequest(BaseModel):
    id: str | None = None
    parameters: _Parameters = {}
    inputs: list[_Input]
    outputs: Annotated[list[_Tensor], Field(max_length=len(OUTPUTS))] | None = None


def _bad(message: str) -> RequestError:
    return RequestError(400, message)


def _not_one_image() -> RequestError:
    return _bad("send one input named 'image', of type BYTES and shape [1]: an encoded image file")


def read_request(body: bytes, headers: Headers) -> tuple[InferRequest, bytes]:
    """Return the request and its image. Raise RequestError if the body is not valid."""
    if headers.get(b"content-encoding", b"").lower() in (b"gzip", b"deflate"):
        body = _inflate(body)
    written = headers.get(LENGTH_HEADER.encode(), b"%d" % len(body))
    if not (written.isdigit() and len(written) < 12 and (length := int(written)) <= len(body)):
        raise _bad("Inference-Header-Content-Length must be the length of the JSON in the body")
    if body.count(b",", 0, length) > _MAX_JSON_COMMAS:
        raise _not_one_image()
    try:
        request = InferRequest.model_validate_json(body[:length])
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "body"
        raise _bad(f"not an inference request: {place}: {fault['msg']}") from error
    for output in request.outputs or ():
        if output.name not in OUTPUTS:
            raise _bad(f"there is no output '{output.name}'; use {', '.join(OUTPUTS)}")
    match request.inputs:
        case [_Input(name="image", datatype="BYTES") as image] if {*image.shape} <= {1}:
            return request, _element(image, body[length:])
    raise _not_one_image()


def _inflate(body: bytes) -> bytes:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        content = inflater.decompress(body, MAX_BODY_BYTES)
    except zlib.error as error:
        raise _bad(f"the body is not compressed as Content-Encoding says: {error}") from error
    if inflater.unconsumed_tail:
        raise RequestError(413, f"the body unpacks to over {MAX_BODY_BYTES >> 20} MB")
    return content


def _element(image: _Input, binary: bytes) -> bytes:
    if (size := image.parameters.get("binary_data_size")) is not None:
        if size != len(binary):
            raise _bad(f"binary_data_size is {size}, but {len(binary)} bytes follow the JSON")
        prefix, element = binary[: _ELEMENT_LENGTH.size], binary[_ELEMENT_LENGTH.size :]
        if prefix != _ELEMENT_LENGTH.pack(len(element)):
            raise _bad("the BYTES element must start with its length, as 4 little-endian bytes")
        return element
    text = image.data
    while isinstance(text, list) and len(text) == 1:
        text = text[0]
    if not isinstance(text, str):
        raise _bad("'data' must hold the image as one base64 string")
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError as error:
        raise _bad(f"'data' must be base64: {error}") from error


def write_response(request: InferRequest, version: str, answer: Answer) -> Response:
    prediction = answer.prediction()
    found = prediction.classes or prediction.detections
    values: dict[str, list[Any]] = {
        "boxes": [number for item in prediction.detections for number in item.box],
        "scores": [item.score for item in found],
        "labels": [item.label for item in found],
    }
    outputs, binary = [], b""
    for wanted in request.outputs or [_Tensor(name=name) for name in OUTPUTS]:
        (datatype, rest), data = OUTPUTS[wanted.name], values[wanted.name]
        rows = len(prediction.detections if rest else found)
        output: dict[str, Any] = {"name": wanted.name, "datatype": datatype, "shape": [rows, *rest]}
        if wanted.parameters.get("binary_data", request.parameters.get("binary_data_output")):
            packed = _pack(datatype, data)
            output["parameters"] = {"binary_data_size": len(packed)}
            binary += packed
        else:
            output["data"] = data
        outputs.append(output)
    head = orjson.dumps(
        {
            "model_name": answer.task,
            "model_version": version,
            **({} if request.id is None else {"id": request.id}),
            "parameters": {
                k: getattr(answer, k) for k in ("variant", "accuracy", "node", "emulated")
            }
            | answer.remarks,
            "outputs": outputs,
        }
    )
    if not binary:
        return json_response(head)
    length = {LENGTH_HEADER: str(len(head))}
    return Response(head + binary, headers=length, media_type="application/octet-stream")


def _pack(datatype: str, data: list[Any]) -> bytes:
    if datatype == "FP32":
        return struct.pack(f"<{len(data)}f", *data)
    return b"".join(_ELEMENT_LENGTH.pack(len(text)) + text for text in map(str.encode, data))
