"""One loaded model, in three steps so that decoding can overlap with inference."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.runtime import memory
from infida_models.runtime.batching import batches_correctly
from infida_models.runtime.devices import Device
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import Session, explain, open_session, open_single_threaded
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Raw
from infida_models.vision.postprocessing import format_of, postprocess
from infida_models.vision.preprocessing import Floats, Prepared, prepare
from infida_models.vision.results import Prediction


class Engine:
    """Creating one loads and warms the model, and blocks. Raises InputError if that fails."""

    def __init__(self, variant: Variant, path: Path, device: Device, batch: int = 1) -> None:
        self.variant = variant
        self.batch = batch
        """How many images run at once. It is 1 if the model fails the check on batches."""
        self._layout = LAYOUTS[variant.layout]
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
        return self._input.batch is None

    def prepare(self, body: bytes) -> Prepared:
        """Decode and preprocess one image. Thread-safe. Raises ImageError."""
        return prepare(body, self.variant.preprocessing)

    def run(self, prepared: Sequence[Prepared], one_thread: bool = False) -> list[Raw]:
        """Run up to `batch` images through the model.

        With `one_thread`, the device's `side_by_side` callers may each run it on their own.
        """
        session = self._single_threaded if one_thread else self._session
        tensors, most = [image.tensor for image in prepared], self.batch
        groups = (tensors[start : start + most] for start in range(0, len(tensors), most))
        return [raw for group in groups for raw in self._run(session, group)]

    def finish(
        self, prepared: Prepared, raw: Raw, min_score: float, classes: frozenset[str] | None
    ) -> Prediction:
        """What the model found in one image. Thread-safe."""
        return postprocess(self.variant, prepared, raw, min_score, classes)

    def close(self) -> None:
        """Give the memory back. A run that is under way keeps the model until it ends."""
        self._session = self._single_threaded = None
        memory.release_freed()

    def _load(self, path: Path, device: Device) -> None:
        spec, classes = self.variant.preprocessing, len(self.variant.class_names)
        self._session = open_session(path, device)
        self._input = ModelInput.of(self._session)
        self.batch = min(self.batch, self._input.batch or self.batch)
        self._sizes = self._batch_sizes(device)
        if self.batch > 1 and not batches_correctly(
            partial(self._run, self._session), spec, self.batch
        ):
            self.batch = 1
            self._sizes = self._batch_sizes(device)
        blank = np.zeros((spec.depth, spec.size[1], spec.size[0]), np.float32)
        # Largest first, so that smaller batches reuse its memory. Only a GPU needs every shape.
        for size in self._sizes[::-1] if device.gpu is not None else self._sizes[-1:]:
            shapes = [output.shape for output in self._run(self._session, [blank] * size)[0]]
        if not self._layout.fits(shapes, format_of(self.variant)):
            raise InputError(
                f"outputs shaped {shapes} are not layout {self.variant.layout} with {classes} "
                "labels; correct the catalog, or import the model again"
            )
        if device.side_by_side > 1:
            self._single_threaded = open_single_threaded(path)
            self._run(self._single_threaded, [blank])

    def _batch_sizes(self, device: Device) -> list[int]:
        """The sizes to which a batch is padded. A GPU is many times slower on a new shape."""
        if self._input.batch:
            return [self._input.batch]
        sizes = range(1, self.batch + 1)
        return [n for n in sizes if device.gpu is None or n.bit_count() == 1 or n == self.batch]

    def _run(self, session: Session | None, tensors: list[Floats]) -> list[Raw]:
        if session is None:
            raise RuntimeError(f"'{self.variant.name}' is unloaded")
        size = next(size for size in self._sizes if size >= len(tensors))
        outputs = session.run(self.variant.output.names or None, self._input.inputs(tensors, size))
        floats = [np.asarray(output, np.float32) for output in outputs]
        return [self._layout.for_image(floats, image) for image in range(len(tensors))]
