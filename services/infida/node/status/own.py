"""This node's own summary."""

from functools import cache
from importlib.metadata import version

from infida.node.node import Node
from infida.node.status import reports
from infida.node.status.messages import Status
from infida.node.status.work import Work, failures
from infida_base import clock

# A refusal is reported for this long, which covers several attempts of the refused node.
_REFUSED_SECONDS = 60.0
_MOST_REFUSED = 2000


@cache
def _version() -> str:
    return version("infida")


class OwnSummary:
    def __init__(self, node: Node) -> None:
        self._node, self._work = node, Work(node)
        self._refusals: dict[str, tuple[float, str]] = {}

    def note_refusal(self, name: str, reason: str) -> None:
        """Record that this node has refused a caller that gave this name."""
        if name in self._node.network.nodes:
            self._refusals[name] = clock.now(), reason[:200]

    def status(self) -> Status:
        status, work = reports.own_status(self._node), self._work.rows()
        first_answers: dict[str, dict[str, int]] = {}
        for (task, outcome), count in self._node.escalations.outcomes.items():
            first_answers.setdefault(task, {})[outcome] = count
        return status | {
            "problems": status["problems"] + failures(work),
            "version": _version(),
            "task_fingerprint": self._node.network.task_fingerprint,
            "work": work,
            "first_answers": first_answers,
            "refused": self._refused(),
        }

    def essentials(self) -> object:
        """Return a value that changes when the nodes above should get a new summary soon."""
        node, work = self._node, self._work.rows()
        models = [(item, len(held.copies)) for item, held in node.pool.offered.items()]
        tasks = [(row["task"], row["family"], bool(failures([row]))) for row in work]
        return reports.problems(node), node.network.fingerprint, models, tasks, [*self._refused()]

    def _refused(self) -> dict[str, str]:
        since = clock.now() - _REFUSED_SECONDS
        recent = [(name, why) for name, (when, why) in self._refusals.items() if when > since]
        return dict(recent[:_MOST_REFUSED])
