"""Pieces, tiles and dense scenes through live nodes with real ONNX models, on every face."""

import base64
import json

import numpy as np
import pytest
from PIL import Image, ImageDraw

from infida import Client
from infida_base.files import sha256_of
from infida_models.catalog import Input
from infida_models.vision.shrinking import shrink
from tests.cameras.blocks import save_blocks_model
from tests.cameras.parts import write_video
from tests.live import Cluster, infida, real_pair
from tests.models.toys import colour_model, encoded, fixed_model, plain

PERSON = [700, 100, 1700, 500]


def frame(size, box=PERSON):
    image = Image.new("RGB", size, "grey")
    ImageDraw.Draw(image).rectangle(box, "red")
    return image


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiles")
    # Four hundred pairs of boxes. The two of a pair overlap by 0.6.
    cells = [(x, y) for x in range(2, 62, 3) for y in range(2, 62, 3)]
    rows = [[x + step, y, 2, 2, 1, 0.9 - step, 0] for x, y in cells for step in (0, 0.5)]
    models = {
        "blocks": (save_blocks_model(folder / "blocks.onnx"), 160, "end-to-end", "blocks"),
        "dense": (fixed_model(folder / "dense.onnx", [np.array(rows)]), 64, "yolov5", "blocks"),
        "colours": (colour_model(folder / "colours.onnx"), 16, "logits", "colours"),
    }
    catalog = {
        "models": {
            name: [
                {"name": name, "accuracy": 50, "file": path.name, "sha256": sha256_of(path)}
                | {"input": {"size": size}, "layout": layout, "labels": labels}
            ]
            for name, (path, size, layout, labels) in models.items()
        },
        "labels": {"blocks": ["person", "car"], "colours": ["red", "green", "blue"]},
    }
    tasks = [{"name": name, "models": name} for name in models]
    tasks.append({"name": "far", "models": "blocks", "tiles": True})
    tasks.append({"name": "crowd", "models": "dense", "max_detections": 900, "max_overlap": 0.7})
    network = real_pair([], catalog="catalog.yaml")
    network["tasks"] = [task | {"repository": "cloud"} for task in tasks]
    network["links"][0] |= {"mbit_s": 20, "rtt_ms": 2}
    with Cluster(folder, network, catalog=catalog) as running:
        yield running


@pytest.mark.parametrize("kind", ["JPEG", "BMP"])
@pytest.mark.parametrize("node", ["edge", "cloud"])
@pytest.mark.parametrize(
    ("size", "tiles", "counts"),
    [((1920, 1080), True, (1, 6)), ((2400, 720), False, (3, 0)), ((2400, 720), True, (3, 10))],
)
def test_a_large_object_is_one_box_in_the_clients_pixels(cluster, node, size, tiles, counts, kind):
    with Client(cluster.url(node)) as client:
        result = client.infer(encoded(frame(size), kind), tiles=tiles)
    assert (result.pieces, result.tiles) == counts and tuple(result.image.values()) == size
    assert [found.box for found in result.detections] == [pytest.approx(PERSON, abs=15)]


def test_a_narrow_link_carries_the_pixels_that_tiles_need_and_no_more(cluster):
    noise = Image.effect_noise((1920, 1080), 8).convert("RGB")
    sent = []
    for task in ("blocks", "far"):
        before = cluster.status("edge")["upstream"][0]["sent_bytes"]
        assert cluster.infer("edge", encoded(noise, "BMP"), task=task).is_success
        sent.append(cluster.status("edge")["upstream"][0]["sent_bytes"] - before)
    body = encoded(noise, "BMP")
    wanted = [shrink(body, [Input(size=160)], tiles) for tiles in (False, True)]
    assert [each.size for each in wanted] == [(160, 160), (475, 267)]
    assert sent == [len(each.body) for each in wanted]


def test_explain_has_the_time_of_all_the_pieces(cluster):
    times = []
    for size in (720, 720), (2400, 720):
        answer = cluster.infer("edge", encoded(frame(size), "JPEG"), max_latency_ms=0.01).json()
        times.append(answer["offers"][0]["latency_ms"])
    assert times[1] > times[0]


@pytest.mark.parametrize(
    ("parameters", "count", "is_cut"),
    [
        ({"task": "dense"}, 300, True),
        ({"task": "dense", "max_detections": 400}, 400, False),
        ({"task": "dense", "max_detections": 3000, "max_overlap": 0.7}, 800, False),
        ({"task": "crowd"}, 800, False),
        ({"task": "crowd", "max_overlap": 0.5}, 400, False),
    ],
)
def test_a_dense_scene_has_the_limits_of_its_request_or_task(cluster, parameters, count, is_cut):
    with Client(cluster.url("edge")) as client:
        result = client.infer(plain("red"), **parameters)
    assert (len(result.detections), result.truncated) == (count, is_cut)


def test_a_classifier_gets_a_wide_frame_whole_and_refuses_tiles(cluster):
    wide = plain("red", (900, 100))
    assert "pieces" not in cluster.infer("edge", wide, task="colours").json()
    response = cluster.infer("edge", wide, task="colours", tiles=True)
    assert response.status_code == 400 and "tiles are for detectors" in response.json()["error"]


def test_the_other_protocols_have_tiles_and_tell_of_a_cut(cluster):
    image = encoded(frame((1920, 1080)), "JPEG")
    answer = cluster.post("edge", "/v1/vision/custom/far", files={"image": image}).json()
    (found,) = answer["predictions"]
    box = [found[key] for key in ("x_min", "y_min", "x_max", "y_max")]
    assert answer["tiles"] == 6 and box == pytest.approx(PERSON, abs=15)
    assert cluster.post("edge", "/v1/vision/custom/dense", files={"image": image}).json()[
        "truncated"
    ]

    tensor = {"name": "image", "shape": [1], "datatype": "BYTES"}
    request = {"inputs": [tensor | {"data": [base64.b64encode(image).decode()]}]}
    request["parameters"] = {"tiles": True, "max_detections": 5}
    answer = cluster.post("edge", "/v2/models/blocks/infer", json=request).json()
    assert answer["parameters"]["tiles"] == 6
    assert answer["outputs"][0]["data"] == pytest.approx(PERSON, abs=15)
    answer = cluster.post("edge", "/v2/models/dense/infer", json=request).json()
    assert answer["parameters"]["truncated"] and answer["outputs"][0]["shape"] == [5, 4]


def test_detect_says_what_ran_and_draws_on_the_whole_image(cluster, tmp_path):
    frame((2400, 720)).save(tmp_path / "wide.jpg")
    flags = f"--url={cluster.url('edge')}", "--tiles", f"--draw={tmp_path / 'boxes.png'}"
    printed = infida("detect", tmp_path / "wide.jpg", *flags).stdout
    assert "blocks at cloud, in 3 pieces, with 10 tiles, in" in printed
    with Image.open(tmp_path / "boxes.png") as drawn:
        assert drawn.size == (2400, 720)


def test_each_camera_has_its_own_tiles_or_its_tasks(cluster, tmp_path):
    write_video(tmp_path / "clip.mp4", [frame((1920, 1080))] * 2, fps=5)
    (tmp_path / "cameras.yaml").write_text(
        "cameras:\n"
        "  - {name: a, source: clip.mp4}\n"
        "  - {name: b, source: clip.mp4, tiles: true}\n"
        "  - {name: c, source: clip.mp4, task: far}\n"
        "  - {name: d, source: clip.mp4, task: far, tiles: false}\n"
    )
    result = infida("watch", tmp_path / "cameras.yaml", f"--url={cluster.url('edge')}", "--json")
    lines = [*map(json.loads, result.stdout.splitlines())]
    assert {line["source"]: line["tiles"] for line in lines} == {"a": 0, "b": 6, "c": 6, "d": 0}
    assert all(line["detections"][0]["box"] == pytest.approx(PERSON, abs=15) for line in lines)
