"""Giving the requests that enter at a trial's site to the trial's family.

Between nodes a trial is a task of its own. Only the entry node knows that it stands for another.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

from infida.network import Network
from infida.network.trials import trial_name
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import unknown_task
from infida.node.exchange.query import Head
from infida.node.requests.states import OnOutcome


class Trials:
    def __init__(self, network: Network, node: str, can_serve: Callable[[str], bool]) -> None:
        self._network, self._can_serve = network, can_serve
        self._trial_of = {
            task: trial for task, trial in network.trials.items() if network.enters_at(trial, node)
        }
        self._first = network.spec.tasks[0].name
        self.concerned: set[str | None] = {*self._trial_of, *map(trial_name, network.written_tasks)}
        """These are the tasks for which a client's request must pass `enter`."""
        if self._first in self._trial_of:
            self.concerned.add(None)

    def serving(self, task: str) -> str:
        """Return the task's trial if that has a model in reach, and otherwise the task itself."""
        trial = self._trial_of.get(task)
        return trial if trial and self._can_serve(trial) else task

    def enter(self, head: Head, done: OnOutcome) -> tuple[Head, OnOutcome]:
        """Give a client's request to the task's trial, if the trial can serve it.

        Raise RequestError if the client asks for a trial by its name.
        """
        task = head.query.task or self._first
        if task not in self._trial_of:
            raise unknown_task(task, self._network.written_tasks)
        if (trial := self.serving(task)) == task:
            return head, done
        return _for_task(head, trial), partial(_answer_as, task, done)

    def problems(self) -> list[str]:
        return [
            f"the trial of '{task}' has no model in reach, so the usual family takes its requests"
            for task in self._trial_of
            if self.serving(task) == task
        ]


@lru_cache(maxsize=256)
def _for_task(head: Head, task: str) -> Head:
    return replace(head, query=replace(head.query, task=task))


def _answer_as(task: str, done: OnOutcome, outcome: Answer | Exception) -> None:
    # A node above that has already ended the trial answers for the task itself.
    if isinstance(outcome, Answer) and outcome.task != task:
        outcome.show_as_trial(task)
    done(outcome)
