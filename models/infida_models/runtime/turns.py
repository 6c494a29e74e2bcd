"""Which calls into a node's device may run at the same time."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from infida_models.runtime.devices import Device


class _Turns:
    """This lock lets calls into the device run side by side, unless one asks to run alone.

    While CUDA records a graph, another thread's allocation or copy would spoil the recording.
    WebGPU's provider crashes if two threads use it at once, also for different models.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._entry = threading.Lock()
        self._calls = 0

    @contextmanager
    def beside_others(self) -> Iterator[None]:
        with self._entry, self._changed:
            self._calls += 1
        try:
            yield
        finally:
            with self._changed:
                self._calls -= 1
                self._changed.notify_all()

    @contextmanager
    def alone(self) -> Iterator[None]:
        with self._entry:
            with self._changed:
                self._changed.wait_for(lambda: not self._calls)
            yield


_TURNS = _Turns()


def turn_on(device: Device) -> AbstractContextManager[None]:
    """Return the lock to hold during any call that uses the device."""
    if device.is_cpu:
        return nullcontext()
    return _TURNS.beside_others() if device.accelerator.is_thread_safe else _TURNS.alone()


def turn_alone() -> AbstractContextManager[None]:
    return _TURNS.alone()
