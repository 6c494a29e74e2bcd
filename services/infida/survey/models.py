"""The variants that the survey compares, and running them on images."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from infida.node.audits.agreement import MIN_SCORE
from infida_base.errors import InputError
from infida_base.progress import note, progress
from infida_models.catalog import Variant
from infida_models.profiling.profiles import Profile, measure
from infida_models.runtime.devices import open_device, usable_cores
from infida_models.runtime.engine import Engine
from infida_models.storage.store import ModelStore
from infida_models.vision.results import Prediction, Wanted

ONE_CORE = open_device("cpu", 1)
# Each run that is under way has working memory of its own.
_MOST_THREADS = 4
_QUICK_MS = 150


class Model(NamedTuple):
    variant: Variant
    path: Path
    profile: Profile

    def engine(self) -> contextlib.closing[Engine]:
        return contextlib.closing(Engine(self.variant, self.path, ONE_CORE))


class Look(NamedTuple):
    """This is what one form of a model has made of one image."""

    found: Prediction
    runs: int
    tiles: int
    handling_ms: float
    """This is the CPU time outside the model: for decoding, scaling and reading the boxes."""


@dataclass
class Looks:
    """For each variant's name and whether it had tiles, this has its looks by the image's place."""

    by_form: dict[tuple[str, bool], dict[int, Look]] = field(default_factory=dict)


def ready_models(variants: Sequence[Variant]) -> Iterator[Model]:
    """Fetch and measure each variant. One that cannot run here is named, and left out."""
    store = ModelStore()
    for variant in variants:
        try:
            path = store.ensure(variant)
            note(f"Measuring the speed of {variant.name}")
            yield Model(variant, path, measure(variant, path, ONE_CORE))
        except InputError as error:
            note(f"warning: leaving out {variant.name}: {error}")


def large_model(models: Sequence[Model]) -> Model:
    """Return the model that a repository would take for its reference."""
    return min(models, key=lambda model: (-model.variant.accuracy, model.profile.inference_ms))


def look_at(
    images: Sequence[bytes], models: Sequence[Model], classes: Sequence[str], looks: Looks
) -> None:
    """Add what every model finds to `looks`, in an order that makes an early end useful.

    The quick models come first, then the large one, and then the rest.
    """
    large = large_model(models)
    wanted = Wanted(MIN_SCORE, frozenset(classes) or None)

    def turn(model: Model) -> tuple[bool, bool, float]:
        run_ms = model.profile.inference_ms
        return run_ms > _QUICK_MS or model is large, model is not large, run_ms

    # In this order, the first images already come from all over the footage.
    places = sorted(range(len(images)), key=lambda place: f"{place:032b}"[::-1])
    total_ms = round(sum(model.profile.inference_ms + 1 for model in models) * len(images))
    with progress("Running the models", total_ms) as advance:
        for model in sorted(models, key=turn):
            threads = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
            with model.engine() as engine, contextlib.ExitStack() as stack:
                stack.callback(threads.shutdown, cancel_futures=True)
                jobs = [threads.submit(_look, engine, images[place], wanted) for place in places]
                for place, job in zip(places, jobs, strict=True):
                    for look in job.result():
                        form = model.variant.name, look.tiles > 0
                        looks.by_form.setdefault(form, {})[place] = look
                    advance(round(model.profile.inference_ms + 1))


def _look(engine: Engine, image: bytes, wanted: Wanted) -> list[Look]:
    """Return the plain look, and for a detector also that with tiles. They share the whole view."""
    looks, views, raws = [], [], []
    for tiles in (False, True) if engine.variant.kind == "detection" else (False,):
        began = time.thread_time()
        more = [view for view in engine.prepare(image, tiles) if view.is_tile == tiles]
        seconds = time.thread_time() - began
        views += more
        raws += engine.run(more)
        began = time.thread_time()
        found = engine.finish(views, raws, wanted)
        seconds += time.thread_time() - began
        looks.append(Look(found, len(views), len(more) if tiles else 0, 1000 * seconds))
    return looks
