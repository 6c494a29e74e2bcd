"""The cameras' labelled frames, and what each real model finds in them, with tiles and without."""

import io
import pickle
import tempfile
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from benchmarks.scenes import HELD_OUT, TUNING, label_of, read_scene
from infida_base.files import home
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.datasets import read_dataset
from infida_models.evaluation.samples import Annotation
from infida_models.runtime.devices import open_device
from infida_models.runtime.engine import Engine
from infida_models.storage.store import ModelStore
from infida_models.vision.results import Wanted
from tests.scenes import DATA

LARGE = "detr-640p"
VARIANTS = ("tiny-224p-int8", "tiny-288p-int8", "tiny-416p-int8", "detr-416p", LARGE)
PHOTOS = "photos"
FRAMES = 70
MIN_SCORE = 0.005


class Frame(NamedTuple):
    image: bytes
    labels: tuple[Annotation, ...]


@dataclass
class Footage:
    frames: dict[str, list[Frame]]
    """This has each scene's frames."""
    classes: dict[str, str | None]
    """This has the one class that a scene has labels for. The photos have labels for all."""
    found: dict
    """This has each prediction, by its variant, whether it had tiles, and its image."""


def footage(reuse=False):
    """Run the models, which takes a quarter of an hour. With `reuse`, take the last such run."""
    saved = home() / "worth.pickle"
    if not (reuse and saved.exists()):
        saved.write_bytes(pickle.dumps(_record()))
    return pickle.loads(saved.read_bytes())


def _record():
    frames, classes = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for name in (*TUNING, *HELD_OUT):
            samples = read_scene(name, FRAMES, Path(folder))
            frames[name] = [Frame(each.image.read_bytes(), each.annotations) for each in samples]
            classes[name] = label_of(samples)
    photos = read_dataset(DATA / "coco", [variant_named(LARGE)])
    frames[PHOTOS] = [Frame(_as_a_camera_sends(each.image), each.annotations) for each in photos]
    classes[PHOTOS] = None
    for name in VARIANTS:
        ModelStore().ensure(variant_named(name))
    jobs = [
        (name, classes[scene], [frame.image for frame in frames[scene]])
        for name in reversed(VARIANTS)
        for scene in frames
    ]
    with get_context("spawn").Pool() as pool:
        parts = pool.starmap(_answers, jobs, 1)
    return Footage(frames, classes, {key: each for part in parts for key, each in part.items()})


def variant_named(name):
    family = load_catalog(built_in_catalogs()["coco"]).families["coco"]
    return next(variant for variant in family if variant.name == name)


def _as_a_camera_sends(path):
    Image.open(path).convert("RGB").save(jpeg := io.BytesIO(), "JPEG", quality=85)
    return jpeg.getvalue()


def _answers(name, label, images):
    variant = variant_named(name)
    engine = Engine(variant, ModelStore().locate(variant), open_device("cpu", 1))
    wanted, found = Wanted(MIN_SCORE, label and frozenset({label}), with_doubt=True), {}
    for image in images:
        for tiles in (False, True):
            views = engine.prepare(image, tiles)
            found[name, tiles, image] = engine.finish(views, engine.run(views), wanted)
    engine.close()
    return found
