"""Running one loaded model, in three steps so that decoding can overlap with inference."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from functools import partial
from itertools import count, groupby, islice
from pathlib import Path

import numpy as np

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.releases import DETR
from infida_models.runtime import memory
from infida_models.runtime.accelerators.base import DEVICE_BUFFERS, REPLAY, SHORT_MISH
from infida_models.runtime.batching import batches_correctly, generated_images
from infida_models.runtime.byte_input import taking_bytes
from infida_models.runtime.darknet_grids import Grids
from infida_models.runtime.devices import Device
from infida_models.runtime.feeds import Arrays, Batch, DeviceBuffers, HostBatch, check_fixed_outputs
from infida_models.runtime.inputs import ModelInput
from infida_models.runtime.sessions import Session, explain, open_session, open_single_threaded
from infida_models.runtime.turns import turn_on
from infida_models.vision.framing import Size, in_shape, shape_for, shapes_of
from infida_models.vision.layouts import LAYOUTS
from infida_models.vision.layouts.base import Raw
from infida_models.vision.postprocessing import format_of, postprocess
from infida_models.vision.preprocessing import Prepared, as_tensor, prepare_views
from infida_models.vision.results import Prediction, Wanted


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
        self._spec = variant.framing
        self.usual_shapes = [*dict.fromkeys([self._spec.size, shape_for(16 / 9, self._spec)])]
        """These are its own shape and that of most cameras. Only they get device buffers."""
        self._buffers: dict[Size, DeviceBuffers] = {}
        self._grids = Grids()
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
        return self._input.batch is None and self._spec.resize != "fit"

    @property
    def buffers_mb(self) -> float:
        return sum(buffers.size_mb for buffers in self._buffers.values())

    def predict(self, body: bytes, wanted: Wanted, tiles: bool = False) -> Prediction:
        """Take all three steps for one image, or raise ImageError."""
        views = self.prepare(body, tiles)
        return self.finish(views, self.run(views), wanted)

    def prepare(self, body: bytes, tiles: bool = False) -> list[Prepared]:
        """Decode one image and return its views, or raise ImageError. This is thread-safe."""
        return prepare_views(body, self._spec, tiles)

    def run(self, prepared: Sequence[Prepared], one_thread: bool = False) -> list[Raw]:
        """Run the views through the model, at most `batch` of one shape at a time.

        With `one_thread`, the run uses only the caller's thread. The device's `side_by_side` says
        how many callers may do that at once.
        """
        session = self._single_threaded if one_thread else self._session
        raws = []
        for _, group in groupby(prepared, key=lambda view: view.shape):
            while views := [*islice(group, self.batch)]:
                raws += self._run(session, views)
        return raws

    def run_every_shape(self) -> None:
        """Run a full batch in each of the model's shapes. Raise InputError if one does not work."""
        for shape in shapes_of(self._spec):
            images = generated_images(in_shape(self._spec, shape), 1) * self.batch
            try:
                self._check_outputs(self.run(images)[0], shape)
            except Exception as error:  # ONNX Runtime's errors share no base class.
                raise InputError(
                    f"'{self.variant.name}' does not run at {shape[0]}x{shape[1]}, so it cannot be "
                    f"shaped: {explain(error)}"
                ) from error

    def upload(self, prepared: Sequence[Prepared]) -> Batch:
        """Do the first step of `run` for one batch, whose views must have one shape.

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
            if self.replays:
                numbers = count()
                for buffers in self._buffers.values():
                    buffers.record(numbers)
            return
        except Exception as error:
            reason = explain(error)
        self.close()
        raise InputError(f"cannot record a run of '{self.variant.name}': {reason}")

    def finish(self, views: Sequence[Prepared], raws: Sequence[Raw], wanted: Wanted) -> Prediction:
        """Return what the model found in all the views of one image. This is thread-safe."""
        return postprocess(self.variant, views, raws, wanted)

    def close(self) -> None:
        """Free the model's memory. All of it is freed only on the thread that loaded the model.

        A run that is under way keeps the model until it ends.
        """
        with turn_on(self._device):
            self._session = self._single_threaded = None
            self._buffers = {}
        memory.release_freed()
        memory.shorten_own_heap()

    def _load(self, path: Path, device: Device) -> None:
        spec = self._spec
        # A model with weights in other files, or of a very old ONNX version, is run as it is.
        # Short Mish and a Darknet model's shapes need the changed copy.
        short_mish = SHORT_MISH in device.tuning
        needs_copy = short_mish or (spec.shaped and self.variant.built_in not in (None, DETR.name))
        with (
            nullcontext() if needs_copy else suppress(Exception),
            taking_bytes(path, spec, device.is_cpu, short_mish) as (copy, self._input, grids),
        ):
            self._open(copy, device)
            self.takes_bytes = spec.size == (
                self._input.width or spec.size[0],
                self._input.height or spec.size[1],
            )
            self._grids = grids
        if not self.takes_bytes:
            self._input = ModelInput.of(self._open(path, device).get_inputs())
        if (spec.shaped or spec.resize == "fit") and (self._input.width or self._input.height):
            key = "shaped: true" if spec.shaped else "resize: fit"
            raise InputError(f"it takes images of one size, so it cannot have {key}")
        if not self.batches:
            self.batch = min(self.batch, self._input.batch or 1)
        (image,) = generated_images(spec, 1)
        if {DEVICE_BUFFERS, REPLAY}.intersection(device.tuning):
            self._buffers = {shape: self._make_buffers(shape) for shape in self.usual_shapes}
        run = partial(self._run, self._session)
        if self.batch > 1 and not batches_correctly(run, spec, self.batch):
            if device.tuning:
                raise InputError("it gives other results in a batch")
            self.batch = 1
        self._check_outputs(run([image] * self.batch)[0], spec.size)
        if self._single_threaded is not None:
            self._run(self._single_threaded, [image])

    def _check_outputs(self, raw: Raw, shape: Size) -> None:
        shapes, variant = [output.shape for output in raw], self.variant
        if not self._layout.fits(shapes, format_of(variant, shape)):
            raise InputError(
                f"outputs shaped {shapes} are not layout {variant.layout} with "
                f"{len(variant.class_names)} labels; correct the catalog, or import the model again"
            )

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

    def _make_buffers(self, shape: Size) -> DeviceBuffers:
        # A list of finished detections grows with what is found, whatever the model declares.
        if self._layout.finished or self._spec.resize == "fit":
            raise InputError("its shapes change with the image")
        names = self.variant.output.names
        if not self._spec.shaped:
            check_fixed_outputs(self._session, names)
        inputs = self._inputs(generated_images(in_shape(self._spec, shape), 1))
        return DeviceBuffers(self._session, self._device, names, inputs)

    def _run(self, session: Session | None, images: Sequence[Prepared]) -> list[Raw]:
        batch = self._upload(session, images)
        batch.execute()
        return self.download(batch, len(images))

    def _upload(self, session: Session | None, images: Sequence[Prepared]) -> Batch:
        if session is None:
            raise RuntimeError(f"'{self.variant.name}' is unloaded")
        if (buffers := self._buffers.get(images[0].shape)) is not None:
            return buffers.upload(self._inputs(images))
        return HostBatch(session, self._device, self.variant.output.names, self._inputs(images))

    def _inputs(self, images: Sequence[Prepared]) -> Arrays:
        # An accelerator plans its convolutions again for each new shape, so its batches are full.
        size = self._input.batch or (len(images) if self._device.is_cpu else self.batch)
        if self.takes_bytes:
            inputs = self._input.byte_inputs([image.pixels for image in images], size)
            return inputs | self._grids.inputs(images[0].shape)
        return self._input.inputs([as_tensor(image.pixels, self._spec) for image in images], size)
