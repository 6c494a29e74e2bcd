"""Claims on a node's memory, and the one packer that grants them.

Every model that a live node holds is there for a claim. The packer takes the claims from the most
important to the least, and grants each one that still fits beside those before it. So a claim
can never lose its memory to a less important one.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

from infida.network import Model, Site

BUDGET_SLACK_MB = 1e-6
"""Sums of measured sizes carry rounding noise."""
# This keeps two tasks with about the same demand from taking each other's place again and again.
_WORTH_OF_HELD = 2.0
_LEAST_RPS = 1e-9


class Rank(IntEnum):
    """How much a claim matters. The most important rank comes first."""

    REPOSITORY = auto()
    """A repository always holds one model for each of its tasks."""
    ONLY_WAY = auto()
    """Without one of these models here, a task's requests would be refused."""
    BETTER_ANSWER = auto()
    """A task gets its first looks here, or has a priority and gains from a model here."""
    FLOOD = auto()
    """A task floods the device, and gets its quickest model."""
    POLICY = auto()
    """The policy has chosen the model. All later ranks get only the memory that this leaves."""
    MOST_ACCURATE = auto()
    """A task has `keep_most_accurate`, and this node is its repository."""
    NEED = auto()
    """Some requests have needs that no other node meets."""
    OVERFLOW = auto()
    """Other nodes take only a part of a task's requests."""
    SOURCE = auto()
    """Audits have found the model best for one of the sources that share a task's models."""
    AUDIT = auto()
    """Audits compare the model with others."""


@dataclass(frozen=True)
class Claim:
    """A reason to hold one of a task's models. It has only names, so it can outlast a reload."""

    task: str
    variants: tuple[str, ...]
    """Any one of these will do. A loaded one is preferred, and then the earliest that fits."""
    rank: Rank
    reason: str = ""
    """The log gives this when it loads a model for the claim."""
    copies: int = 1
    """A claim on several copies must name only one variant."""
    priority: float = 0
    """Within a rank, a higher priority goes first."""
    rps: float = 0.0
    """Within a priority, the claim with more requests for its memory goes first."""
    gain_ms: float = 0.0
    """A claim that only saves this much a second comes last in its priority, by gain for memory."""

    @property
    def is_binding(self) -> bool:
        """Return whether the claim comes before the policy's own choices."""
        return self.rank < Rank.POLICY

    def is_met_by(self, site: Site, names: Collection[tuple[str, str]]) -> bool:
        """Return whether one of the models in `names` meets the claim.

        `names` has the task and the variant of some of the site's models.
        """
        holder = site.holders.get(self.task, self.task)
        return any((holder, variant) in names for variant in self.variants)


class Packing(NamedTuple):
    copies: dict[Model, int]
    """These are the models to hold, with the most important one first."""
    claim_of: dict[Model, Claim]
    """For each of those models, this is the most important claim that it meets."""
    granted: list[Claim]
    refused: list[Claim]


def pack(
    site: Site, claims: Iterable[Claim], budget_mb: float, held: Collection[Model] = ()
) -> Packing:
    """Grant as many claims as fit, by importance. A name that the site lacks is ignored."""
    memory = _Memory(budget_mb, held)
    granted: list[tuple[Claim, list[Model]]] = []
    refused = []
    for claim, models in _by_importance(site, claims, held):
        if claim.rank > Rank.POLICY:
            # Free memory must not change which models the earlier claims get.
            memory.settle()
        if memory.grant(models, claim.copies):
            granted.append((claim, models))
        else:
            refused.append(claim)
    memory.settle()
    claim_of: dict[Model, Claim] = {}
    for claim, models in granted:
        model = next(model for model in models if model in memory.fixed[model.task])
        claim_of.setdefault(model, claim)
    copies = {model: memory.fixed[model.task][model] for model in claim_of}
    return Packing(copies, claim_of, [claim for claim, _ in granted], refused)


def _by_importance(
    site: Site, claims: Iterable[Claim], held: Collection[Model]
) -> list[tuple[Claim, list[Model]]]:
    """Return the claims with their models. Claims that matter equally keep their order."""
    known = {(m.task, m.variant): m for m in (*site.pinned.values(), *site.models, *site.spare)}
    found = []
    for claim in claims:
        names = ((site.holders.get(claim.task, claim.task), each) for each in claim.variants)
        if models := [known[name] for name in names if name in known]:
            found.append((claim, models))

    def order(row: tuple[Claim, list[Model]]) -> tuple[float, ...]:
        claim, models = row
        worth = (claim.gain_ms or claim.rps + _LEAST_RPS) / min(model.memory_mb for model in models)
        if any(model in held for model in models):
            worth *= _WORTH_OF_HELD
        return claim.rank, claim.copies, -claim.priority, claim.gain_ms > 0, -worth

    return sorted(found, key=order)


class _Memory:
    """The granted claims, by the task that holds their models.

    A claim with a choice stays open, and counts as its smallest model. A later claim on one of
    its models can then meet both.
    """

    def __init__(self, budget_mb: float, held: Collection[Model]) -> None:
        self.fixed: defaultdict[str, dict[Model, int]] = defaultdict(dict)
        self._open: dict[str, list[list[Model]]] = {}
        self._booked_mb: defaultdict[str, float] = defaultdict(float)
        self._free_mb, self._held = budget_mb + BUDGET_SLACK_MB, held

    def grant(self, models: list[Model], copies: int) -> bool:
        """Book the memory for a claim on one of these models. Return False if it does not fit."""
        task = models[0].task
        fixed, choices = self.fixed[task], self._open.get(task, [])
        if len(models) == 1:
            fixed = fixed | {models[0]: max(copies, fixed.get(models[0], 0))}
        else:
            # The model of a claim with few choices often meets the wider claims too.
            choices = sorted([*choices, models], key=len)
        return self._book(task, fixed, choices)

    def settle(self) -> None:
        """Give each open claim its model."""
        for task, choices in [*self._open.items()]:
            for position, models in enumerate(choices):
                if self.fixed[task].keys().isdisjoint(models):
                    for model in sorted(models, key=lambda model: model not in self._held):
                        if self._book(task, self.fixed[task] | {model: 1}, choices[position + 1 :]):
                            break
        self._open.clear()

    def _book(self, task: str, fixed: dict[Model, int], choices: list[list[Model]]) -> bool:
        least = dict(fixed)
        for models in choices:
            if least.keys().isdisjoint(models):
                least[min(models, key=lambda model: model.memory_mb)] = 1
        size_mb = sum(model.memory_mb * copies for model, copies in least.items())
        if (more_mb := size_mb - self._booked_mb[task]) > self._free_mb:
            return False
        self._free_mb -= more_mb
        self._booked_mb[task], self.fixed[task] = size_mb, fixed
        if choices:
            self._open[task] = choices
        return True
