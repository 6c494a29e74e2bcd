"""What each real model finds in each frame, and rehearsed devices that give those answers."""

import io
from dataclasses import dataclass, replace
from typing import NamedTuple

from PIL import Image

from infida.rehearsal.devices import RehearsedRuntime
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import box_in_shares
from infida_models.evaluation.datasets import read_dataset
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.runtime.devices import open_device, usable_cores
from infida_models.runtime.engine import Engine
from infida_models.storage.store import ModelStore
from infida_models.vision.results import Wanted
from tests import scenes

LARGE = "detr-640p"
CLASSES = {"people": frozenset({"person"}), "objects": None}
MIN_SCORE = 0.01
_SURE = 0.5


class Frame(NamedTuple):
    image: bytes
    labels: tuple[Annotation, ...]


@dataclass
class Recording:
    frames: dict[str, list[Frame]]
    """By scene."""
    found: dict
    """By variant, task and image."""


def record(variants):
    """The hard photos have COCO's labels. The easy video is model-labelled, by the large model."""
    family = {v.name: v for v in load_catalog(built_in_catalogs()["coco"]).families["coco"]}
    photos = read_dataset(scenes.DATA / "coco", [family[LARGE]])
    hard = [Frame(_as_a_camera_sends(each), each.annotations) for each in photos]
    easy = scenes.video_frames(scenes.NEAR_PEOPLE, 20)
    store, found = ModelStore(), {}
    for name in variants:
        store.ensure(family[name])
        engine = Engine(
            family[name], store.locate(family[name]), open_device("cpu", usable_cores())
        )
        for image in [*easy, *(frame.image for frame in hard)]:
            raws = engine.run(views := engine.prepare(image))
            for task, classes in CLASSES.items():
                answer = engine.finish(views, raws, Wanted(MIN_SCORE, classes, with_doubt=True))
                found[name, task, image] = replace(answer, detections=answer.detections[:100])
        engine.close()
    labelled = [Frame(image, _sure_boxes(found[LARGE, "people", image])) for image in easy]
    return Recording({"easy": labelled, "hard": hard}, found)


def _as_a_camera_sends(sample: Sample):
    Image.open(sample.image).convert("RGB").save(jpeg := io.BytesIO(), "JPEG", quality=85)
    return jpeg.getvalue()


def _sure_boxes(answer):
    sure = (box for box in answer.detections if box.score >= _SURE)
    return tuple(Annotation(box.label, box_in_shares(answer, box)) for box in sure)


def replaying(recording):
    """A runtime that takes an emulated time, and then gives the real model's answer."""

    class Runtime(RehearsedRuntime):
        async def load(self, network, model, variant, pinned):
            copy = await super().load(network, model, variant, pinned)
            emulate = copy.start

            def start(image, task, query, done):
                found = recording.found[variant.name, model.task, image]
                kept = [box for box in found.detections if box.score >= query.min_score]
                real = {
                    "prediction": replace(found, detections=kept),
                    "doubt": found.doubt if task.escalate else None,
                }
                return emulate(image, task, query, lambda run: done(replace(run, **real)))

            copy.start = start
            return copy

    return Runtime
