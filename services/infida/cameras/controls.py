"""What other threads may ask of a camera while it is watched."""

import threading
from dataclasses import dataclass, replace
from typing import Any

from infida.cameras.source import Source


@dataclass(frozen=True)
class Orders:
    source: Source
    is_on: bool = True
    is_removed: bool = False
    is_stopped: bool = False


class Controls:
    def __init__(self, source: Source) -> None:
        self.orders = Orders(source)
        self._lock = threading.Lock()
        self.interrupted = threading.Event()
        """This event is set when the camera must close its source and `take` its orders again."""

    def take(self) -> Orders:
        with self._lock:
            self.interrupted.clear()
            return self.orders

    def change_to(self, source: Source) -> None:
        self._order(source=source)

    def switch(self, on: bool) -> None:
        self._order(is_on=on)

    def remove(self) -> None:
        """Stop the camera as `stop` does, but first report that its objects have left."""
        self._order(is_removed=True, is_stopped=True)

    def stop(self) -> None:
        self._order(is_stopped=True)

    def _order(self, **changes: Any) -> None:
        with self._lock:
            before, self.orders = self.orders, replace(self.orders, **changes)
            # A change of shapes alone applies from the next frame, and the stream stays open.
            reshaped = replace(before.source, layout=self.orders.source.layout)
            if replace(before, source=reshaped) != self.orders:
                self.interrupted.set()
