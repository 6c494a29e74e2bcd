"""What one node can know about itself: its budget, and what each model costs there."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Model:
    """One variant of one task, as it runs on one node."""

    task: str
    variant: str
    accuracy: float
    memory_mb: float
    inference_ms: float
    capacity_rps: float
    """Requests a second that one copy serves when it has the device to itself."""
    max_copies: int = 1
    load_ms: float = 0.0
    batch: int = 1
    """How many waiting images run together. `capacity_rps` holds when all batches are full."""

    def cost_ms(self, alpha: float) -> float:
        """The cost of serving here, without the RTT to this node (the paper's d + α(1 − a))."""
        return self.inference_ms + alpha * (100.0 - self.accuracy)


@dataclass(frozen=True)
class Site:
    """A node as a policy sees it. Arrays follow the order of `models`."""

    name: str
    alpha: float
    slot_seconds: float
    shared: bool
    """Whether all models take turns on one device (`compute: shared`)."""
    budget_mb: float
    """Memory for `models`, with `pinned` already taken out. Infinite without a budget."""
    models: tuple[Model, ...]
    """What the node may load: the variants of the tasks whose repository is elsewhere."""
    pinned: Mapping[str, Model] = field(default_factory=dict)
    """The model that the node always holds for each task whose repository it is."""
    spare: tuple[Model, ...] = ()
    """The other variants of those tasks. The node loads one for a request that needs it."""
    holders: Mapping[str, str] = field(default_factory=dict)
    """For a task that shares another's models, that task. Only it has models and demand."""
    alphas: Mapping[str, float] = field(default_factory=dict)
    """For the tasks that have an alpha of their own."""
    priorities: Mapping[str, int] = field(default_factory=dict)
    """For the tasks whose priority is above the network's lowest."""

    def alpha_of(self, task: str) -> float:
        return self.alphas.get(task, self.alpha)

    def cost_ms(self, model: Model) -> float:
        return model.cost_ms(self.alpha_of(model.task))

    def position(self, model: Model) -> int:
        """In `models`, of the model with this one's task and variant."""
        return next(p for p in self.by_task[model.task] if self.models[p].variant == model.variant)

    def with_models(self, change: Callable[[Model], Model]) -> "Site":
        models = tuple(map(change, self.models))
        return self if all(map(operator.is_, models, self.models)) else replace(self, models=models)

    @cached_property
    def sizes_mb(self) -> Floats:
        return np.array([model.memory_mb for model in self.models], dtype=float)

    @cached_property
    def costs_ms(self) -> Floats:
        return np.array([self.cost_ms(model) for model in self.models], dtype=float)

    @cached_property
    def capacities_rps(self) -> Floats:
        return np.array([model.capacity_rps for model in self.models], dtype=float)

    @cached_property
    def max_copies(self) -> NDArray[np.int64]:
        return np.array([model.max_copies for model in self.models], dtype=np.int64)

    @cached_property
    def by_task(self) -> dict[str, list[int]]:
        """Each task's positions in `models`, cheapest first."""
        positions: dict[str, list[int]] = {}
        for position in np.argsort(self.costs_ms, kind="stable").tolist():
            positions.setdefault(self.models[position].task, []).append(position)
        return positions
