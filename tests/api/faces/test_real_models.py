"""Real detections through each HTTP face, always by way of a forwarding node."""

import asyncio
import base64
import contextlib
import io
import json
import struct
import zlib

import numpy as np
import psutil
import pytest
from PIL import Image

import infida
from tests.live import infida as run

IN_DOG_PHOTO = ["dog", "truck", "bicycle", "car"]


def labels(response):
    return [found["label"] for found in response.json()["detections"]]


@pytest.mark.parametrize("photo", ["dog.jpg", "horses.jpg", "person.jpg"])
def test_detections_match_opencvs(detector, data, photo):
    expected = json.loads((data / "photos" / "expected.json").read_text())["yolov4-tiny@416"][photo]
    answer = detector.infer("edge", (data / "photos" / photo).read_bytes()).json()
    assert (answer["variant"], answer["path"]) == ("tiny-416p", ["edge", "cloud"])
    assert [found["label"] for found in answer["detections"]] == [e["label"] for e in expected]
    corner = [answer["image"]["width"], answer["image"]["height"]] * 2
    for found, wanted in zip(answer["detections"], expected, strict=True):
        assert found["score"] == pytest.approx(wanted["score"], abs=0.02)
        assert found["box"] == pytest.approx(np.clip(wanted["box"], 0, corner), abs=2)


@pytest.mark.slow
def test_map_through_http_is_the_reference_figure(detector, data):
    from pycocotools.coco import COCO
    from pycocotools.cocoeval import COCOeval

    annotation = COCO(data / "coco" / "instances.json")
    categories = {category["name"]: number for number, category in annotation.cats.items()}
    results = []
    for number, image in annotation.imgs.items():
        content = (data / "coco" / "images" / image["file_name"]).read_bytes()
        for found in detector.infer("cloud", content, min_score=0.005).json()["detections"]:
            x1, y1, x2, y2 = found["box"]
            where = {"image_id": number, "bbox": [x1, y1, x2 - x1, y2 - y1]}
            results.append(
                where | {"category_id": categories[found["label"]], "score": found["score"]}
            )
    evaluation = COCOeval(annotation, annotation.loadRes(results), "bbox")
    evaluation.evaluate()
    evaluation.accumulate()
    evaluation.summarize()
    assert 100 * evaluation.stats[1] == pytest.approx(48.2, abs=0.5)


def test_a_task_reports_only_its_classes_and_min_score_drops_the_rest(detector, dog):
    assert labels(detector.infer("edge", dog, task="dogs/only")) == ["dog"]
    assert labels(detector.infer("edge", dog, min_score=0.7)) == ["dog", "truck"]


def test_a_rotated_phone_photo_in_a_form_gives_upright_boxes(detector, dog):
    exif, stored = Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    Image.open(io.BytesIO(dog)).rotate(90, expand=True).save(stored, "JPEG", exif=exif, quality=95)
    answer = detector.post("edge", "/infer", files={"photo": stored.getvalue()}).json()
    assert answer["image"] == {"width": 768, "height": 576}
    assert answer["detections"][0]["box"] == pytest.approx([137, 205, 319, 542], abs=6)


def test_a_broken_image_is_the_clients_fault_and_harms_no_model(detector, dog):
    assert detector.infer("edge", dog[:3] + bytes(500)).status_code == 400
    assert labels(detector.infer("edge", dog)) == IN_DOG_PHOTO


def test_a_900_megapixel_png_is_refused_without_being_decoded(detector):
    def chunk(kind, content):
        return (
            struct.pack(">I", len(content))
            + kind
            + content
            + struct.pack(">I", zlib.crc32(kind + content))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 30_000, 30_000, 1, 0, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress(bytes(30_000 * 3751), 1))
    cloud = psutil.Process(detector.processes["cloud"].pid)
    limits = cloud.rlimit(psutil.RLIMIT_AS)
    cloud.rlimit(psutil.RLIMIT_AS, (cloud.memory_info().vms + (200 << 20), limits[1]))
    try:
        response = detector.infer(
            "edge", b"\x89PNG\r\n\x1a\n" + header + pixels + chunk(b"IEND", b"")
        )
    finally:
        cloud.rlimit(psutil.RLIMIT_AS, limits)
    assert response.status_code == 413
    assert "megapixels" in response.json()["error"]


class TestOpenInference:
    @pytest.fixture
    def triton(self, detector):
        import tritonclient.http

        with tritonclient.http.InferenceServerClient(
            f"127.0.0.1:{detector.port('edge')}"
        ) as client:
            yield client

    def test_tritonclient_gets_metadata_and_readiness(self, triton):
        assert triton.is_server_live() and triton.is_server_ready()
        assert triton.is_model_ready("objects") and triton.is_model_ready("objects", "1")
        assert not triton.is_model_ready("objects", "2") and not triton.is_model_ready("other")
        assert triton.get_server_metadata()["extensions"] == [
            "binary_tensor_data",
            "model_configuration",
        ]
        outputs = triton.get_model_metadata("dogs/only")["outputs"]
        assert [(o["name"], o["shape"]) for o in outputs] == [
            ("boxes", [-1, 4]),
            ("scores", [-1]),
            ("labels", [-1]),
        ]

    @pytest.mark.parametrize(
        "options", [{}, {"model_version": "1", "request_compression_algorithm": "gzip"}]
    )
    def test_tritonclient_gets_detections(self, triton, dog, options):
        from tritonclient.http import InferInput

        image = InferInput("image", [1], "BYTES").set_data_from_numpy(np.array([dog], dtype=object))
        result = triton.infer("objects", [image], request_id="seven", **options)
        assert [label.decode() for label in result.as_numpy("labels")] == IN_DOG_PHOTO
        assert result.as_numpy("boxes")[0] == pytest.approx([137, 205, 319, 542], abs=2)
        assert result.as_numpy("scores")[0] == pytest.approx(0.87, abs=0.02)
        assert result.get_response()["id"] == "seven"
        assert result.get_response()["parameters"]["node"] == "cloud"
        nothing = triton.infer("objects", [image], parameters={"min_score": 1})
        assert (nothing.as_numpy("boxes").shape, nothing.as_numpy("labels").shape) == ((0, 4), (0,))

    def test_plain_json_takes_base64_and_gives_the_outputs_asked_for(self, detector, dog):
        image = {
            "name": "image",
            "datatype": "BYTES",
            "shape": [1],
            "data": [base64.b64encode(dog).decode()],
        }
        request = {"inputs": [image], "outputs": [{"name": "labels"}]}
        [output] = detector.post("edge", "/v2/models/objects/infer", json=request).json()["outputs"]
        assert output == {"name": "labels", "datatype": "BYTES", "shape": [4], "data": IN_DOG_PHOTO}


class TestDeepStack:
    def post(self, detector, image, **fields):
        """As Frigate does: a file with no extension and no content type, and always a key."""
        parts = [
            b'name="%b"\r\n\r\n%b' % (k.encode(), v.encode())
            for k, v in ({"api_key": ""} | fields).items()
        ]
        parts.append(b'name="image"; filename="image"\r\n\r\n' + image)
        body = b"".join(b"--b\r\nContent-Disposition: form-data; %b\r\n" % part for part in parts)
        headers = {"content-type": "multipart/form-data; boundary=b"}
        return detector.post(
            "edge", "/v1/vision/detection", content=body + b"--b--\r\n", headers=headers
        )

    def test_predictions_come_best_first_in_whole_pixels(self, detector, dog):
        answer = self.post(detector, dog).json()
        assert answer["success"]
        assert [p["label"] for p in answer["predictions"]] == ["dog", "truck", "bicycle"]
        corners = [answer["predictions"][0][key] for key in ("x_min", "y_min", "x_max", "y_max")]
        assert corners == pytest.approx([137, 205, 319, 542], abs=2)
        assert all(isinstance(corner, int) for corner in corners)

    def test_an_error_is_json_with_no_predictions(self, detector):
        answer = self.post(detector, b"no image").json()
        assert (answer["success"], answer["predictions"]) == (False, [])
        assert "not an image" in answer["error"]


def test_the_client_gives_typed_results_sync_and_async(detector, data):
    photo = data / "photos" / "dog.jpg"
    with infida.Client(detector.url("edge")) as client:
        result = client.infer(photo, min_score=0.5)
        with pytest.raises(infida.InfidaError, match="unknown task") as raised:
            client.infer(photo, task="cats")
    assert [found.label for found in result.detections] == ["dog", "truck", "bicycle"]
    assert (raised.value.status, raised.value.details["tasks"]) == (404, ["objects", "dogs/only"])

    async def in_a_loop():
        async with infida.AsyncClient(detector.url("edge")) as client:
            return await client.infer(photo.read_bytes(), min_score=0.5)

    assert asyncio.run(in_a_loop()).detections == result.detections


def test_detect_prints_explains_and_draws(detector, data, tmp_path):
    photo, junk = data / "photos" / "dog.jpg", tmp_path / "junk.jpg"
    junk.write_text("no image")
    result = run(
        "detect",
        junk,
        photo,
        "--url",
        detector.url("edge"),
        "--explain",
        "--draw",
        tmp_path / "out",
    )
    assert result.returncode == 2
    assert "junk.jpg: the body is not an image" in result.stderr
    assert "dog.jpg: tiny-416p at cloud" in result.stdout
    assert "was the only loaded model" in result.stdout
    with contextlib.closing(Image.open(tmp_path / "out" / "dog.jpg")) as drawn:
        assert drawn.size == (768, 576)
    assert "over an input" in run("detect", junk, "--draw", junk).stderr
