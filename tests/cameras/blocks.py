"""A world of coloured blocks, and a model that finds them: red is a person, and blue a car."""

import numpy as np
from onnx import TensorProto, helper
from PIL import Image, ImageDraw

from infida_base.files import sha256_of
from tests.live import Cluster, real_pair
from tests.models.toys import save_model

SIZE, SIDE = (640, 360), 160
_TILES = np.random.default_rng(0).integers(90, 160, (18, 32), np.uint8)
FLOOR = Image.fromarray(_TILES).resize(SIZE, Image.Resampling.NEAREST).convert("RGB")


def picture(person=None, car=None, unknown=None):
    """Each is the x of its feet. The model does not find the unknown thing, which is in front."""
    image = FLOOR.copy()
    things = (
        (car, 50, 220, 290, "blue"),
        (person, 25, 150, 300, "red"),
        (unknown, 70, 100, 320, "white"),
    )
    for x, half, top, bottom, colour in things:
        if x is not None:
            ImageDraw.Draw(image).rectangle((x - half, top, x + half, bottom), colour)
    return image


def save_blocks_model(path, side=SIDE):
    steps, constants = [], {"half": [0.5], "most": [0.9]}

    def add(kind, *inputs, **settings):
        steps.append(helper.make_node(kind, inputs, [name := f"value{len(steps)}"], **settings))
        return name

    rows = []
    for label, weights in enumerate([(1, -1, 0), (0, -1, 1)]):
        constants |= {
            f"weights{label}": np.reshape(weights, (1, 3, 1, 1)),
            f"label{label}": [label],
        }
        is_it = add("Greater", add("Conv", "images", f"weights{label}"), "half")
        mask = add("Cast", is_it, to=TensorProto.FLOAT)
        spans = [add("ReduceMax", mask, axes=[0, 1, axis], keepdims=0) for axis in (2, 3)]
        edges = [add("ArgMax", span, select_last_index=last) for last in (0, 1) for span in spans]
        box = add("Cast", add("Concat", *edges, axis=0), to=TensorProto.FLOAT)
        score = add("Mul", add("ReduceMax", spans[0]), "most")
        row = add("Add", add("Concat", box, score, f"label{label}", axis=0), "ends")
        rows.append(row)
    constants["ends"] = [[[0, 0, 1, 1, 0, 0]]]
    return save_model(path, steps, constants, (1, 3, side, side), [add("Concat", *rows, axis=1)])


def blocks_node(folder):
    model = save_blocks_model(folder / "blocks.onnx")
    variant = {"name": "blocks", "accuracy": 50, "file": model.name, "sha256": sha256_of(model)}
    variant |= {"input": {"size": SIDE, "resize": "letterbox"}, "layout": "end-to-end"}
    catalog = {"models": {"yolov4": [variant | {"labels": "blocks"}]}}
    catalog["labels"] = {"blocks": ["person", "car"]}
    network = real_pair(["blocks"], catalog="catalog.yaml")
    return Cluster(folder, network | {"nodes": network["nodes"][1:], "links": []}, catalog=catalog)
