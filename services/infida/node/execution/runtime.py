"""What the node needs from whatever runs its models: real ONNX Runtime, or emulation."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Protocol

from infida.network import Model, Network, Performance
from infida.network.schema import TaskSpec
from infida.node.exchange.answer import ModelRun
from infida.node.exchange.query import Query
from infida_models.catalog import Variant

OnResult = Callable[[ModelRun | Exception], None]

BACKGROUND_PRIORITY = -2_000_000
"""Audits run with this priority, which is below that of any task."""


def gives_way(task: TaskSpec) -> bool:
    """Return whether the task's views run one at a time, so that requests can go between them."""
    return task.priority == BACKGROUND_PRIORITY


class Cancellable(Protocol):
    def cancel(self) -> object: ...


class Worker(Protocol):
    """A worker does one inference at a time. It is a shared device, or one copy of a model."""

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float: ...

    def running(self, now: float) -> tuple[float, float]:
        """Return how long the oldest inference has run, and how long it should take, in seconds."""


class Runner(Protocol):
    """A runner is one loaded, warm copy of a model."""

    @property
    def worker(self) -> Worker: ...

    def start(
        self, image: bytes, task: TaskSpec, query: Query, done: OnResult
    ) -> Cancellable | None:
        """Run the model and call `done`, now or later.

        `done` gets a RequestError for a bad image, and a ModelFailure for a bad model.
        """

    async def close(self) -> None: ...


class Runtime(Protocol):
    description: str

    @property
    def workers(self) -> Iterable[Worker]: ...

    @property
    def decoding_rps(self) -> float:
        """Return how many images like the recent ones the node's cores can decode in a second."""

    def problems(self) -> list[str]: ...

    async def measure_variants(self, network: Network, ask_upstream: bool = False) -> bool:
        """Profile the network's variants on this node. Return whether a new one can now be used."""

    def with_stand_ins(self, network: Network) -> Network:
        """Return the network with stand-ins.

        Those are this node's earlier variants, in place of the variants whose files have not
        arrived.
        """

    def adopt(self, network: Network) -> None:
        """Take note that this network is now in force."""

    def performance(self, network: Network, variant: Variant) -> Performance | None: ...

    async def check_image(self, image: bytes, task: TaskSpec) -> None:
        """Raise RequestError if a model here could not read the image."""

    async def load(
        self, network: Network, model: Model, variant: Variant, pinned: bool
    ) -> Runner: ...

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        """Return a variant's file and its SHA-256, for a neighbour. Fetch the file if needed."""
