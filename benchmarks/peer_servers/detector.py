"""The model that every peer serves: with infida's engine, or as its users would with OpenCV."""

import os
from dataclasses import asdict

import cv2
import numpy as np
import onnxruntime

from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.labels import COCO
from infida_models.runtime.devices import open_device
from infida_models.runtime.engine import Engine
from infida_models.storage.store import ModelStore
from infida_models.vision.results import Wanted

PORT = int(os.environ.get("PORT", 0))
WORKERS = int(os.environ.get("WORKERS", 1))
BATCH = int(os.environ.get("BATCH", 1))


def open_engine(name, threads):
    family = load_catalog(built_in_catalogs()["yolov4"]).families["yolov4"]
    variant = next(variant for variant in family if variant.name == name)
    return Engine(variant, ModelStore().ensure(variant), open_device("cpu", threads))


def open_model():
    """A function from an image's bytes to its answer."""
    if os.environ["MODEL"] == "nothing":
        return lambda body: {"detections": []}
    name, _, library = os.environ["MODEL"].partition("+")
    engine = open_engine(name, int(os.environ["THREADS"]))
    if library:
        return with_opencv(ModelStore().ensure(engine.variant), int(os.environ["THREADS"]))

    def detect(body):
        return asdict(engine.predict(body, Wanted()))

    return detect


def with_opencv(path, threads):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    def detect(body):
        image = cv2.imdecode(np.frombuffer(body, np.uint8), cv2.IMREAD_COLOR)
        blob = cv2.dnn.blobFromImage(image, 1 / 255, (416, 416), swapRB=True)
        rows = session.run(None, {"images": blob})[0][0]
        rows = rows[rows[:, 4] > 0.25]
        classes, scores = rows[:, 5:].argmax(axis=1), rows[:, 4] * rows[:, 5:].max(axis=1)
        boxes = np.hstack([rows[:, :2] - rows[:, 2:4] / 2, rows[:, 2:4]])
        boxes = (boxes * (image.shape[1::-1] * 2) / 416).tolist()
        kept = cv2.dnn.NMSBoxesBatched(boxes, scores.tolist(), classes.tolist(), 0.25, 0.45)
        return {
            "detections": [
                {"label": COCO[classes[n]], "score": float(scores[n]), "box": boxes[n]}
                for n in kept
            ]
        }

    return detect
