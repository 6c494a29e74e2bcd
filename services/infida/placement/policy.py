"""What a placement policy is: one node's rule for what to hold next.

The live node and the simulator drive a policy through the same steps, each slot:

1. `observe` hands it the node's own counts.
2. Each request type's probe passes `climb` on every node from its entry upwards, until one answers
   or the path ends in `turn`. The reply passes `descend` on every node that called `climb`.
3. `decide` gives the next allocation.

Live, nodes do not share a clock: a probe can arrive at any time, twice in a slot, or never.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from infida.network import Site
from infida.placement.claims import Claim
from infida.placement.messages import Probe, Reply

Copies = NDArray[np.int64]
"""This has the number of copies of each of a site's `models`."""


class RequestType(NamedTuple):
    """A task and where it enters, which fixes its path (the paper's ρ)."""

    task: str
    entry: str


class Need(NamedTuple):
    """Requests whose `min_accuracy` or `max_latency_ms` only some of a task's models meet."""

    task: str
    rps: float
    savings_ms: Mapping[int, float]
    """This has what each such model here saves a request, by position in the site's `models`."""


class Surcharge(NamedTuple):
    """How much more one request type costs than its task's mean, by the audits at its entry."""

    models_ms: Mapping[int, float]
    """This is by position in the site's `models`. It is negative where the images are easier."""
    repository_ms: float


@dataclass(frozen=True)
class Usage:
    """What one node saw in the slot that just ended."""

    seconds: float
    held: Copies
    arrived: Mapping[RequestType, float] = field(default_factory=dict)
    """These requests reached this node, whether it served, forwarded or refused them."""
    served: Mapping[RequestType, Mapping[int, float]] = field(default_factory=dict)
    """These requests were served here. They are counted by position in the site's `models`."""
    idle_seconds: Mapping[str, float] = field(default_factory=dict)
    """For each task that arrived, this is the time from its last request to the slot's end."""
    repository_cost_ms: Mapping[str, float] = field(default_factory=dict)
    """For each task, this is the cost from this node of serving it at its repository."""
    pinned_busy: float = 0.0
    """This is the share of a shared device's time that went to the site's `pinned` models."""
    needs: Sequence[Need] = ()
    """These are recent rates, for a live policy that sets `values_needs`.

    Their requests are then not in `arrived`.
    """
    early: bool = False
    """This says whether the slot was ended before its time."""
    upstream_shares: Mapping[str, float] = field(default_factory=dict)
    """For each task that other nodes do not serve in full, they serve this share of `arrived`.

    A first look runs here whatever the nodes above hold, so it does not count as served by them.
    """
    required: Sequence[Sequence[int]] = ()
    """These are groups of positions in the site's `models`.

    For each group, some requests need one of its models.
    """
    failed: Sequence[int] = ()
    """These are the positions of the models that could not be loaded lately."""
    surcharges: Mapping[RequestType, Surcharge] = field(default_factory=dict)
    """These apply where a task's entry nodes differ in accuracy.

    The site's `models` have the mean accuracy.
    """
    reassessed: Collection[str] = ()
    """For most of the demand of these tasks, audits have just changed the accuracies."""
    claims: Sequence[Claim] = ()
    """These are the claims behind `required`, with their ranks. Only built-in policies use them."""
    kept_by_choice: Collection[str] = ()
    """These tasks are in `upstream_shares` only because they get their first looks here."""

    @property
    def limited(self) -> frozenset[str]:
        """Return the tasks whose requests the other nodes cannot all take."""
        return frozenset(self.upstream_shares).difference(self.kept_by_choice)


@dataclass(frozen=True)
class Decision:
    copies: Copies
    """This is what to hold next. It must fit the site's budget and each model's `max_copies`."""
    fractional: NDArray[np.float64] | None = None
    """These are the policy's fractional copies, if it has any.

    They are the paper's y, summed over copies.
    """


class Policy(ABC):
    """One node's placement rule. Only `decide` must be written."""

    uses_probes: ClassVar[bool] = False
    """Set this to take part in `climb`, `turn` and `descend`."""
    allows_fallbacks: ClassVar[bool] = False
    """Set this to let a live node load a model at once for a request that it cannot forward."""
    decides_early: ClassVar[bool] = False
    """Set this to let a live node end a long slot early when demand surges."""
    values_needs: ClassVar[bool] = False
    """Set this to get `Usage.needs`."""
    plans_for_refusals: ClassVar[bool] = False
    """Set this to get `Usage.required` and `failed`, and to decide at once for unserved demand."""

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        self.site = site
        """On a live node, each slot replaces this with the same models and fresh timings."""
        self.rng = rng
        self.usage = Usage(site.slot_seconds, np.zeros(len(site.models), dtype=np.int64))

    def observe(self, usage: Usage) -> None:
        self.usage = usage

    def climb(self, probe: Probe) -> Probe | Reply:
        """Add this node to a probe and pass it on, or answer it here."""
        return probe

    def turn(self, probe: Probe, repository_cost_ms: float) -> Reply:
        """Answer a probe that can go no further; the cost is counted from its entry node."""
        return Reply(repository_cost_ms)

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        """Learn from the reply to `probe`, which is as `climb` received it, and pass it down."""
        return reply

    @abstractmethod
    def decide(self) -> Decision: ...

    def state(self) -> dict[str, Any]:
        """Return what has been learned, as JSON values. Name models by task and variant."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Restore what still applies of `state`. The catalog or budget may have changed."""

    def take_over(self, earlier: Self) -> None:
        """Go on from the policy that ran here before an edit. That one must not be changed."""
        self.restore(earlier.state())
