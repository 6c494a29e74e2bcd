"""A task's trial as a task of its own, so that it is placed, routed and counted like any other."""

from infida.network.schema import TaskSpec

_ENDING = "@trial"


def trial_name(task: str) -> str:
    return task + _ENDING


def written_name(task: str) -> str:
    """Return the name in the file. For a trial, that is the name of its task."""
    return task.removesuffix(_ENDING)


def with_trials(tasks: tuple[TaskSpec, ...]) -> list[TaskSpec]:
    """Return the tasks, and then their trials. A trial has every variant of its family."""
    return [
        *tasks,
        *(
            task.model_copy(
                update={
                    "name": trial_name(task.name),
                    "models": task.trial.models,
                    "variants": None,
                }
            )
            for task in tasks
            if task.trial
        ),
    ]
