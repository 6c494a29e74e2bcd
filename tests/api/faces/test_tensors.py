import json
import struct

from hypothesis import given
from hypothesis import strategies as st

from infida.api.faces import tensors
from infida.node.exchange.answer import Answer, ModelRun
from infida.node.exchange.errors import RequestError
from infida_models.vision.results import ClassScore, ImageSize, Prediction


def binary_request(image):
    size = {"binary_data_size": len(image) + 4}
    tensor = {"name": "image", "datatype": "BYTES", "shape": [1], "parameters": size}
    head = json.dumps({"inputs": [tensor]}).encode()
    return head + struct.pack("<I", len(image)) + image, {
        tensors.LENGTH_HEADER.encode(): b"%d" % len(head)
    }


@given(st.binary())
def test_any_bytes_pass_through_the_binary_extension(image):
    assert tensors.read_request(*binary_request(image))[1] == image


@given(
    st.integers(0, 130),
    st.integers(0, 8),
    st.binary(max_size=8),
    st.none() | st.binary(max_size=4),
    st.booleans(),
)
def test_a_damaged_request_gives_a_clean_error_or_an_image_of_the_stated_size(
    start, cut, scrap, length, gzip
):
    body, headers = binary_request(b"twelve bytes")
    if length is not None:
        headers[tensors.LENGTH_HEADER.encode()] = length
    headers[b"content-encoding"] = b"gzip" * gzip
    try:
        _, image = tensors.read_request(body[:start] + scrap + body[start + cut :], headers)
    except RequestError as error:
        assert error.status == 400
    else:
        assert len(image) == 12


def test_a_classifiers_answer_has_scores_and_labels_and_no_boxes():
    request, _ = tensors.read_request(*binary_request(b""))
    run = ModelRun(Prediction(ImageSize(8, 8), [], [ClassScore("tabby", 0.9)]), 0, 1)
    answer = Answer.of(run, "task", "variant", 50, ["node"])
    outputs = json.loads(tensors.write_response(request, "1", answer).body)["outputs"]
    assert [(o["shape"], o["data"]) for o in outputs] == [
        ([0, 4], []),
        ([1], [0.9]),
        ([1], ["tabby"]),
    ]
