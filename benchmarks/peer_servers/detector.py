"""The model that every peer serves: infida's own engine, so that only the serving differs."""

import os
from dataclasses import asdict

from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.runtime.devices import open_device
from infida_models.runtime.engine import Engine
from infida_models.storage.store import ModelStore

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
    engine = open_engine(os.environ["MODEL"], int(os.environ["THREADS"]))

    def detect(body):
        image = engine.prepare(body)
        return asdict(engine.finish(image, engine.run([image])[0], 0.25, None))

    return detect
