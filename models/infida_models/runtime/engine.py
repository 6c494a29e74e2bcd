"""Running one loaded model, in three steps so that decoding can overlap with inference."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import numpy as np

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.runtime import memory
from infida_models.runtime.accelerators.base import DEVICE_BUFFERS, REPLAY, SHORT_MISH
from infida_models.runtime.batching import batches_correctly, generated_images
from infida_models.runtime.byte_input import taking_bytes
from infida_models.runtime.devices import Device
from infida_models.runtime.feeds import Arrays, Batch, DeviceBuffers, HostBatch
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import Session, explain, open_session, open_single_threaded
from infida_models.runtime.turns import turn_on
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Raw
from infida_models.vision.postprocessing import format_of, postprocess
from infida_models.vision.preprocessing import Prepared, as_tensor, prepare
from infida_models.vision.results import Prediction


class Engine:
    """An engine holds one loaded model.

    Creating it loads and warms the model, which blocks. It raises InputError if that fails.
    """

    def __init__(self, variant: Variant, path: Path, device: Device, batch: int = 1) -> None:
        self.variant = variant
        self.batch = batch
        """This many images run at once. It is 1 if the model fails the check on batches."""
        self.takes_bytes = False
        """This is true if the graph scales the pixels. Otherwise NumPy does, which is slower."""
        self.replays = REPLAY in device.tuning
        """If this is true, the thread that runs the model should first call `record`."""
        self._buffers: DeviceBuffers | None = None
        self._layout = LAYOUTS[variant.layout]
        self._device = device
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
        # Close and raise outside the `except` block, whose traceback would keep the model in
        # memory.
        self.close()
        raise InputError(f"cannot run '{variant.name}' from {path} on {device.name}: {reason}")

    @property
    def batches(self) -> bool:
        """Return whether the model takes any number of images at once."""
        return self._input.batch is None and self.variant.preprocessing.resize != "fit"

    @property
    def buffers_mb(self) -> float:
        return self._buffers.size_mb if self._buffers else 0.0

    def prepare(self, body: bytes) -> Prepared:
        """Decode and preprocess one image, or raise ImageError. This is thread-safe."""
        return prepare(body, self.variant.preprocessing)

    def run(self, prepared: Sequence[Prepared], one_thread: bool = False) -> list[Raw]:
        """Run the images through the model, at most `batch` of them at a time.

        With `one_thread`, the run uses only the caller's thread. The device's `side_by_side` says
        how many callers may do that at once.
        """
        session = self._single_threaded if one_thread else self._session
        most = self.batch
        groups = (prepared[start : start + most] for start in range(0, len(prepared), most))
        return [raw for group in groups for raw in self._run(session, group)]

    def upload(self, prepared: Sequence[Prepared]) -> Batch:
        """Do the first step of `run` for one batch.

        The caller then calls the batch's `execute`, and after that `download`.
        """
        return self._upload(self._session, prepared)

    def download(self, batch: Batch, images: int) -> list[Raw]:
        floats = [np.asarray(output, np.float32) for output in batch.download()]
        return [self._layout.for_image(floats, image) for image in range(images)]

    def record(self) -> None:
        """Record a run if the model `replays`, so that this thread's later runs are quicker.

        If that fails, close the engine and raise InputError.
        """
        try:
            if self.replays and self._buffers is not None:
                self._buffers.record()
            return
        except Exception as error:
            reason = explain(error)
        self.close()
        raise InputError(f"cannot record a run of '{self.variant.name}': {reason}")

    def finish(
        self,
        prepared: Prepared,
        raw: Raw,
        min_score: float,
        classes: frozenset[str] | None,
        raw_scores: bool = False,
        with_doubt: bool = False,
    ) -> Prediction:
        """Return what the model found in one image. This is thread-safe."""
        return postprocess(self.variant, prepared, raw, min_score, classes, raw_scores, with_doubt)

    def close(self) -> None:
        """Free the model's memory. All of it is freed only on the thread that loaded the model.

        A run that is under way keeps the model until it ends.
        """
        with turn_on(self._device):
            self._session = self._single_threaded = self._buffers = None
        memory.release_freed()
        memory.shorten_own_heap()

    def _load(self, path: Path, device: Device) -> None:
        spec = self.variant.preprocessing
        classes = len(self.variant.class_names)
        # A model with weights in other files, or of a very old ONNX version, is run as it is.
        short_mish = SHORT_MISH in device.tuning
        with (
            nullcontext() if short_mish else suppress(Exception),
            taking_bytes(path, spec, device.is_cpu, short_mish) as (copy, self._input),
        ):
            self._open(copy, device)
            self.takes_bytes = spec.size == (
                self._input.width or spec.size[0],
                self._input.height or spec.size[1],
            )
        if not self.takes_bytes:
            self._input = ModelInput.of(self._open(path, device).get_inputs())
        if spec.resize == "fit" and (self._input.width or self._input.height):
            raise InputError("it takes images of one size, so it cannot have resize: fit")
        if not self.batches:
            self.batch = min(self.batch, self._input.batch or 1)
        (image,) = generated_images(spec, 1)
        if {DEVICE_BUFFERS, REPLAY}.intersection(device.tuning):
            self._buffers = self._make_buffers(device, image)
        run = partial(self._run, self._session)
        if self.batch > 1 and not batches_correctly(run, spec, self.batch):
            if device.tuning:
                raise InputError("it gives other results in a batch")
            self.batch = 1
        shapes = [output.shape for output in run([image] * self.batch)[0]]
        if not self._layout.fits(shapes, format_of(self.variant)):
            raise InputError(
                f"outputs shaped {shapes} are not layout {self.variant.layout} with {classes} "
                "labels; correct the catalog, or import the model again"
            )
        if self._single_threaded is not None:
            self._run(self._single_threaded, [image])

    def _open(self, path: Path, device: Device) -> Session:
        with turn_on(device):
            self._session = self._single_threaded = None
            self._session = open_session(path, device)
        if device.side_by_side > 1:
            self._single_threaded = open_single_threaded(path)
        # The first run reserves more working memory than it uses. If that came from the pages
        # that parsing has just freed, all of it would stay resident.
        memory.release_freed()
        return self._session

    def _make_buffers(self, device: Device, image: Prepared) -> DeviceBuffers:
        # A list of finished detections grows with what is found, whatever the model declares.
        if self._layout.finished or self.variant.preprocessing.resize == "fit":
            raise InputError("its shapes change with the image")
        names = self.variant.output.names
        return DeviceBuffers(self._session, device, names, self._inputs([image]))

    def _run(self, session: Session | None, images: Sequence[Prepared]) -> list[Raw]:
        batch = self._upload(session, images)
        batch.execute()
        return self.download(batch, len(images))

    def _upload(self, session: Session | None, images: Sequence[Prepared]) -> Batch:
        if session is None:
            raise RuntimeError(f"'{self.variant.name}' is unloaded")
        if (buffers := self._buffers) is not None:
            return buffers.upload(self._inputs(images))
        return HostBatch(session, self._device, self.variant.output.names, self._inputs(images))

    def _inputs(self, images: Sequence[Prepared]) -> Arrays:
        # An accelerator plans its convolutions again at every change of shape, so it gets only one.
        size = self._input.batch or (len(images) if self._device.is_cpu else self.batch)
        if self.takes_bytes:
            return self._input.byte_inputs([image.pixels for image in images], size)
        spec = self.variant.preprocessing
        return self._input.inputs([as_tensor(image.pixels, spec) for image in images], size)
