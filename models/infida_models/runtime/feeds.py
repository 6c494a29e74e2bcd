"""How a batch's inputs reach a session, and how its outputs come back.

Each of the three steps may run on another thread, so that copies overlap with the run before.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, Protocol

import onnxruntime
from numpy.typing import NDArray

from infida_base.errors import InputError
from infida_models.runtime.accelerators.base import REPLAY
from infida_models.runtime.devices import Device
from infida_models.runtime.sessions import Session
from infida_models.runtime.turns import turn_alone, turn_on

Arrays = dict[str, NDArray[Any]]

# One set of buffers is in the run while the other is emptied and filled again.
_BUFFER_SETS = 2
_NO_REPLAY = -1


class Batch(Protocol):
    """A batch holds inputs that are ready. Call `execute`, and then `download` if it succeeds."""

    def execute(self) -> None: ...

    def download(self) -> Sequence[NDArray[Any]]: ...


class HostBatch:
    """In this batch, ONNX Runtime makes any copies as a part of the run. It suits every model."""

    def __init__(
        self, session: Session, device: Device, names: Sequence[str], inputs: Arrays
    ) -> None:
        self._session = session
        self._device = device
        self._names = names
        self._inputs = inputs
        self._outputs: Sequence[NDArray[Any]] = ()

    def execute(self) -> None:
        with turn_on(self._device):
            # A session that replays would otherwise record this run.
            options = _run_options() if REPLAY in self._device.tuning else None
            self._outputs = self._session.run(self._names or None, self._inputs, options)

    def download(self) -> Sequence[NDArray[Any]]:
        return self._outputs


class DeviceBuffers:
    """These buffers keep inputs and outputs in the accelerator's memory. Shapes must be fixed."""

    def __init__(
        self, session: Session, device: Device, names: Sequence[str], inputs: Arrays
    ) -> None:
        """Make buffers shaped like `inputs`, and like the outputs that those give."""
        names = names or [output.name for output in session.get_outputs()]
        with turn_on(device):
            outputs = dict(zip(names, session.run(names, inputs, _run_options()), strict=True))
            self._sets = [_BufferSet(session, device, inputs, outputs) for _ in range(_BUFFER_SETS)]
        self._free: SimpleQueue[_BufferSet] = SimpleQueue()
        for each in self._sets:
            self._free.put(each)
        self.size_mb = _BUFFER_SETS * sum(a.nbytes for a in (inputs | outputs).values()) / 2**20

    def upload(self, inputs: Arrays) -> Batch:
        """Copy the inputs to the device. Wait while both sets of buffers are in use."""
        batch = _DeviceBatch(self._free.get(), self._free)
        batch.upload(inputs)
        return batch

    def record(self, numbers: Iterator[int]) -> None:
        """Record the run's kernels, so that this thread's later runs launch them all at once.

        Each recording takes one of the `numbers`, which must be new to the session.
        """
        with turn_alone():
            for each in self._sets:
                each.replay_options = _run_options(next(numbers))
                each.session.run_with_iobinding(each.binding, each.replay_options)
                each.replaying_thread = threading.get_ident()


def check_fixed_outputs(session: Session, names: Sequence[str]) -> None:
    """Raise InputError if an output's shape may change, so that no buffer fits it."""
    outputs = [each for each in session.get_outputs() if not names or each.name in names]
    if not all(isinstance(side, int) for output in outputs for side in output.shape[1:]):
        raise InputError("its outputs have no fixed shape")


class _BufferSet:
    def __init__(self, session: Session, device: Device, inputs: Arrays, outputs: Arrays) -> None:
        self.session = session
        self.device = device
        self.accelerator = device.accelerator
        self.binding = session.io_binding()
        self.inputs = {
            name: self.accelerator.allocate(device.unit, a) for name, a in inputs.items()
        }
        self.outputs = [(self.accelerator.allocate(device.unit, a), a) for a in outputs.values()]
        """Each buffer is paired with an array that has its shape and type."""
        for name, buffer in self.inputs.items():
            self.accelerator.write(buffer, inputs[name])
            self.binding.bind_ortvalue_input(name, buffer)
        for name, (buffer, _) in zip(outputs, self.outputs, strict=True):
            self.binding.bind_ortvalue_output(name, buffer)
        self.plain_options = self.replay_options = _run_options()
        self.replaying_thread: int | None = None


class _DeviceBatch:
    def __init__(self, buffers: _BufferSet, free: SimpleQueue[_BufferSet]) -> None:
        self._buffers = buffers
        self._free = free

    def upload(self, inputs: Arrays) -> None:
        with self._step():
            for name, buffer in self._buffers.inputs.items():
                self._buffers.accelerator.write(buffer, inputs[name])

    def execute(self) -> None:
        buffers = self._buffers
        # CUDA's provider keeps a recording for each thread, and would record again on another.
        replays = buffers.replaying_thread == threading.get_ident()
        with self._step():
            options = buffers.replay_options if replays else buffers.plain_options
            buffers.session.run_with_iobinding(buffers.binding, options)

    def download(self) -> Sequence[NDArray[Any]]:
        with self._step():
            outputs = [self._buffers.accelerator.read(*each) for each in self._buffers.outputs]
        self._free.put(self._buffers)
        return outputs

    @contextmanager
    def _step(self) -> Iterator[None]:
        try:
            with turn_on(self._buffers.device):
                yield
        except BaseException:
            self._free.put(self._buffers)
            raise


def _run_options(recording: int = _NO_REPLAY) -> Any:
    options = onnxruntime.RunOptions()
    options.add_run_config_entry("gpu_graph_id", str(recording))
    return options
