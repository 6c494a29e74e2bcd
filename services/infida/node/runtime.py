"""What the node needs from whatever runs its models: real ONNX Runtime, or emulation."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from infida.network import Model, Network, Performance
from infida.node.query import Answer
from infida_models.catalog import Variant

Report = Callable[[Answer | Exception], None]
"""Takes the outcome of a request."""


class Work(Protocol):
    """Something under way that can be dropped."""

    def cancel(self) -> object: ...


class Lane(Protocol):
    """Something that does one inference at a time: a shared device, or one copy of a model."""

    def wait_ms(self, now: float) -> float: ...


class Runner(Protocol):
    """One loaded, warm copy of a model."""

    @property
    def lane(self) -> Lane: ...

    def start(
        self, image: bytes, min_score: float, classes: frozenset[str] | None, done: Report
    ) -> Work | None:
        """Give `done` the answer's `image`, `detections` and `timing_ms`, now or later.

        It gets a RequestError for a bad image and a ModelFailure for a bad model.
        """

    async def close(self) -> None: ...


class Runtime(Protocol):
    description: str

    async def survey(self, network: Network, ask_upstream: bool = False) -> bool:
        """Learn how the network's variants run here. True if there is news."""

    def performance(self, network: Network, variant: Variant) -> Performance | None: ...

    def slowdown(self, variant: str, lasting: bool = False) -> float:
        """How many times longer than its profile says a variant takes: now, or for a while."""

    def tick(self) -> bool:
        """Called twice a second. True if any `slowdown` has moved enough to matter."""

    async def load(
        self, network: Network, model: Model, variant: Variant, pinned: bool
    ) -> Runner: ...

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        """A variant's file and SHA-256 for a neighbour, fetched first if need be."""
