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
    """One copy serves this many requests a second when it has the device to itself."""
    max_copies: int = 1
    load_ms: float = 0.0
    batch: int = 1
    """This many waiting images run together. `capacity_rps` holds when all batches are full."""

    def cost_ms(self, alpha: float) -> float:
        """Return the cost of serving here, without the RTT (the paper's d + α(1 − a))."""
        return self.inference_ms + alpha * (100.0 - self.accuracy)


@dataclass(frozen=True)
class Site:
    """A node as a policy sees it. Arrays follow the order of `models`."""

    name: str
    alpha: float
    slot_seconds: float
    shared: bool
    """This says whether all models take turns on one device (`compute: shared`)."""
    budget_mb: float
    """This is the memory for `models`, less that of `pinned`. It is infinite without a budget."""
    models: tuple[Model, ...]
    """The node may load these: the variants of the tasks whose repository is elsewhere."""
    pinned: Mapping[str, Model] = field(default_factory=dict)
    """The node always holds this model, for each task whose repository it is."""
    spare: tuple[Model, ...] = ()
    """These are those tasks' other variants. The node loads one for a request that needs it."""
    holders: Mapping[str, str] = field(default_factory=dict)
    """This has the holder of each task that shares another's models.

    Only the holder has models and demand.
    """
    alphas: Mapping[str, float] = field(default_factory=dict)
    """This has the alpha of each task that has one of its own."""
    priorities: Mapping[str, int] = field(default_factory=dict)
    """This has the priority of each task whose priority is above the network's lowest."""

    def alpha_of(self, task: str) -> float:
        return self.alphas.get(task, self.alpha)

    def cost_ms(self, model: Model) -> float:
        return model.cost_ms(self.alpha_of(model.task))

    def position(self, model: Model) -> int:
        """Return the position in `models` of the model with this one's task and variant."""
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
        """Return each task's positions in `models`, cheapest first."""
        positions: dict[str, list[int]] = {}
        for position in np.argsort(self.costs_ms, kind="stable").tolist():
            positions.setdefault(self.models[position].task, []).append(position)
        return positions
