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


class Cancellable(Protocol):
    def cancel(self) -> object: ...


class Worker(Protocol):
    """Something that does one inference at a time: a shared device, or one copy of a model."""

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float: ...

    def running(self, now: float) -> tuple[float, float]:
        """The seconds that its oldest inference has run, and those that it should take."""


class Runner(Protocol):
    """One loaded, warm copy of a model."""

    @property
    def worker(self) -> Worker: ...

    def start(
        self, image: bytes, task: TaskSpec, query: Query, done: OnResult
    ) -> Cancellable | None:
        """Run the model and call `done`, now or later.

        It gets a RequestError for a bad image and a ModelFailure for a bad model.
        """

    async def close(self) -> None: ...


class Runtime(Protocol):
    description: str

    @property
    def workers(self) -> Iterable[Worker]: ...

    @property
    def decoding_rps(self) -> float:
        """How many images like the recent ones the node's cores can decode a second."""

    def problems(self) -> list[str]: ...

    async def measure_variants(self, network: Network, ask_upstream: bool = False) -> bool:
        """Profile the network's variants on this node. True if a new one can now be used."""

    def with_stand_ins(self, network: Network) -> Network:
        """With this node's earlier variants in place of those whose files have not arrived."""

    def adopt(self, network: Network) -> None:
        """The network is in force."""

    def performance(self, network: Network, variant: Variant) -> Performance | None: ...

    async def check_image(self, image: bytes, task: TaskSpec) -> None:
        """Raises RequestError if a model here could not read it."""

    async def load(
        self, network: Network, model: Model, variant: Variant, pinned: bool
    ) -> Runner: ...

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        """A variant's file and SHA-256 for a neighbour, fetched first if need be."""
