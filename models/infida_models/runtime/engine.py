"""One loaded model, in three steps so that decoding can overlap with inference."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.runtime import memory
from infida_models.runtime.batching import batches_correctly, generated_images
from infida_models.runtime.byte_input import taking_bytes
from infida_models.runtime.devices import Device
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import Session, explain, open_session, open_single_threaded
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Raw
from infida_models.vision.postprocessing import format_of, postprocess
from infida_models.vision.preprocessing import Prepared, as_tensor, prepare
from infida_models.vision.results import Prediction


class Engine:
    """Creating one loads and warms the model, and blocks. Raises InputError if that fails."""

    def __init__(self, variant: Variant, path: Path, device: Device, batch: int = 1) -> None:
        self.variant = variant
        self.batch = batch
        """How many images run at once. It is 1 if the model fails the check on batches."""
        self.takes_bytes = False
        """Whether the graph scales the pixels. Otherwise NumPy does, which is slower."""
        self._layout, self._pads = LAYOUTS[variant.layout], not device.is_cpu
        self._session: Session | None = None
        self._single_threaded: Session | None = None
        memory.keep_heaps_small()
        try:
            self._load(path, device)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            reason = explain(error)
        else:
            memory.release_freed()
            return
        # Outside the `except` block, because its traceback would keep the model in memory.
        self.close()
        raise InputError(f"cannot run '{variant.name}' from {path} on {device.name}: {reason}")

    @property
    def batches(self) -> bool:
        """Whether the model takes any number of images at once."""
        return self._input.batch is None and self.variant.preprocessing.resize != "fit"

    def prepare(self, body: bytes) -> Prepared:
        """Decode and preprocess one image. Thread-safe. Raises ImageError."""
        return prepare(body, self.variant.preprocessing)

    def run(self, prepared: Sequence[Prepared], one_thread: bool = False) -> list[Raw]:
        """Run up to `batch` images through the model.

        With `one_thread`, the device's `side_by_side` callers may each run it on their own.
        """
        session = self._single_threaded if one_thread else self._session
        most = self.batch
        groups = (prepared[start : start + most] for start in range(0, len(prepared), most))
        return [raw for group in groups for raw in self._run(session, group)]

    def finish(
        self,
        prepared: Prepared,
        raw: Raw,
        min_score: float,
        classes: frozenset[str] | None,
        raw_scores: bool = False,
        with_doubt: bool = False,
    ) -> Prediction:
        """What the model found in one image. Thread-safe."""
        return postprocess(self.variant, prepared, raw, min_score, classes, raw_scores, with_doubt)

    def close(self) -> None:
        """Give the memory back. A run that is under way keeps the model until it ends."""
        self._session = self._single_threaded = None
        memory.release_freed()

    def _load(self, path: Path, device: Device) -> None:
        spec, classes = self.variant.preprocessing, len(self.variant.class_names)
        # A model with weights in other files, or of a very old ONNX version, is run as it is.
        with suppress(Exception), taking_bytes(path, spec, device.is_cpu) as (copy, self._input):
            self._open(copy, device)
            self.takes_bytes = spec.size == (
                self._input.width or spec.size[0],
                self._input.height or spec.size[1],
            )
        if not self.takes_bytes:
            self._input = ModelInput.of(self._open(path, device).get_inputs())
        if spec.resize == "fit" and (self._input.width or self._input.height):
            raise InputError("it takes images of one size, so it cannot have resize: fit")
        self.batch = self.batch if self.batches else min(self.batch, self._input.batch or 1)
        run = partial(self._run, self._session)
        if self.batch > 1 and not batches_correctly(run, spec, self.batch):
            self.batch = 1
        (image,) = generated_images(spec, 1)
        shapes = [output.shape for output in run([image] * self.batch)[0]]
        if not self._layout.fits(shapes, format_of(self.variant)):
            raise InputError(
                f"outputs shaped {shapes} are not layout {self.variant.layout} with {classes} "
                "labels; correct the catalog, or import the model again"
            )
        if self._single_threaded is not None:
            self._run(self._single_threaded, [image])

    def _open(self, path: Path, device: Device) -> Session:
        self._session = self._single_threaded = None
        self._session = open_session(path, device)
        if device.side_by_side > 1:
            self._single_threaded = open_single_threaded(path)
        # The first run reserves more working memory than it uses. If that came from the pages
        # that parsing has just freed, all of it would stay resident.
        memory.release_freed()
        return self._session

    def _run(self, session: Session | None, images: Sequence[Prepared]) -> list[Raw]:
        if session is None:
            raise RuntimeError(f"'{self.variant.name}' is unloaded")
        # An accelerator plans its convolutions again at every change of shape, so it gets only one.
        size = self._input.batch or (self.batch if self._pads else len(images))
        if self.takes_bytes:
            inputs = self._input.byte_inputs([image.pixels for image in images], size)
        else:
            spec = self.variant.preprocessing
            inputs = self._input.inputs([as_tensor(image.pixels, spec) for image in images], size)
        outputs = session.run(self.variant.output.names or None, inputs)
        floats = [np.asarray(output, np.float32) for output in outputs]
        return [self._layout.for_image(floats, image) for image in range(len(images))]
