"""What a node remembers of its first looks, for the tasks with `escalate`."""

import math
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from infida.network import Model
from infida.node import tuning
from infida.node.routing.options import Option
from infida_base import chance, clock

# A model is sure of a frame in which it has missed an object outright. So even a sure frame has
# this share of the usual lead.
_UNSEEN_LEAD = 0.15
_RECENT_FRAMES, _MOST_KINDS = 200, 128
_LEAST_MEAN_DOUBT = 0.1
_SMOOTHING = 0.02
# A cost that followed the queue at once would let all frames through, and then none.
_QUEUE_MEMORY_SECONDS = 30.0


class Doubt(NamedTuple):
    weight: float
    """This is the frame's expected gain from a better model, divided by the usual gain."""
    rank: float
    """This is the share of recent frames that were more doubtful."""


@dataclass(slots=True)
class _Task:
    last_at: float = -math.inf
    doubts: dict[Hashable, deque[float]] = field(default_factory=dict)
    """These are the square roots of the recent doubts, for each kind of first look."""
    queue_costs: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    """For a better model's node and variant, this has its queue's cost and when that was seen."""
    won_share: float = 0.0
    """Second looks have lately won this share of the better model's lead."""
    better_accuracy: float = 0.0


class Escalations:
    def __init__(self) -> None:
        self.outcomes: Counter[tuple[str, str]] = Counter()
        """This counts first answers by task, and by what became of them."""
        self._tasks: dict[str, _Task] = {}

    def keep(self, tasks: Container[str]) -> None:
        """Forget all other tasks. The counts stay, since metrics must not fall."""
        self._tasks = {name: task for name, task in self._tasks.items() if name in tasks}

    def arrived(self, task: str) -> None:
        self._of(task).last_at = clock.now()

    def looks_first(self, task: str) -> bool:
        """Return whether requests have lately come to this node for the task's first look."""
        known = self._tasks.get(task)
        return known is not None and clock.now() < known.last_at + tuning.RECENT_SECONDS

    def judge(self, task: str, kind: Hashable, doubt: float) -> Doubt:
        """Compare a first look's doubt with that of the recent ones of its kind."""
        doubts = self._of(task).doubts
        recent = doubts[kind] = doubts.pop(kind, deque(maxlen=_RECENT_FRAMES))
        if len(doubts) > _MOST_KINDS:
            del doubts[next(iter(doubts))]
        # Doubt grows with the number of objects, and the gain in AP more slowly.
        root = math.sqrt(doubt)
        recent.append(root)
        mean = max(sum(recent) / len(recent), _LEAST_MEAN_DOUBT)
        higher = len(recent) - bisect_right(sorted(recent), root)
        # Equal doubts, as of empty scenes, share their ranks by chance.
        rank = (higher + chance.draw() * recent.count(root)) / len(recent)
        return Doubt(_UNSEEN_LEAD + (1 - _UNSEEN_LEAD) * root / mean, rank)

    def with_queues(self, task: str, option: Option, now: float) -> Option:
        """Add the delay that a frame causes to others, so that only a large gain joins a queue."""
        offer, link_wait_ms = option.offer, option.link_wait_ms
        wait_ms = offer.wait_ms if option.hop else 0
        # This is the total wait that one more request causes, in an M/D/1 queue.
        added_ms = 2 * wait_ms * (1 + wait_ms / max(offer.inference_ms, 1))
        costs = self._of(task).queue_costs
        queue_ms, then = costs.get((offer.node, offer.variant), (0.0, now))
        queue_ms += (added_ms - queue_ms) * -math.expm1((then - now) / _QUEUE_MEMORY_SECONDS)
        costs[offer.node, offer.variant] = queue_ms, now
        room = offer.room * max(0.0, 1 - link_wait_ms / tuning.LINK_WAIT_MS)
        cost_ms = option.cost_ms + queue_ms + link_wait_ms
        return replace(option, cost_ms=cost_ms, offer=offer._replace(wait_ms=0.0, room=room))

    def ended(self, task: str, outcome: str, weight: float, accuracy: float) -> None:
        """Count a first answer. `accuracy` is that of the answer which the client gets."""
        self.outcomes[task, outcome] += 1
        known, went_up = self._of(task), outcome == "escalated"
        known.won_share += _SMOOTHING * ((weight if went_up else 0.0) - known.won_share)
        if went_up:
            known.better_accuracy = accuracy

    def as_escalated(self, model: Model, weights: Mapping[str, float]) -> Model:
        """Return the model as placement should value it: together with the better one above.

        `weights` has each task's share of the model's requests.
        """
        won = [
            (weight * known.won_share, known.better_accuracy)
            for task, weight in weights.items()
            if self.looks_first(task)
            and (known := self._tasks[task]).better_accuracy > model.accuracy
        ]
        if not won:
            return model
        # The share is rounded, because every change makes the policy plan again.
        share = min(round(sum(share for share, _ in won), 1), 0.9)
        lead = max(accuracy for _, accuracy in won) - model.accuracy
        return replace(model, accuracy=model.accuracy + share * lead)

    def _of(self, task: str) -> _Task:
        if (known := self._tasks.get(task)) is None:
            known = self._tasks[task] = _Task()
        return known
