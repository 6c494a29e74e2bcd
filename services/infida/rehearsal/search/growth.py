"""Finding out whether a node keeps growing, by counting all that it holds."""

from collections import deque

from infida.placement.demand import MEMORY_SLOTS
from infida.rehearsal.search.cases import Case
from infida.rehearsal.world import World

# Recent events and rates are kept in lists of bounded length, which fill up during a run.
_MOST_NEW_ENTRIES, _MOST_DOUBTS = 250, 600
# A source keeps its last answers, and two lists of audited frames for each form.
_MOST_ANSWERS, _MOST_AUDITS = 80, 1200
# For each node of the network, a heartbeat and a probe may be on their way.
_MOST_NEW_JOBS = 3


class Growth:
    def __init__(self, world: World, case: Case) -> None:
        self._world = world
        self._before = {name: self._size(name) for name in world.machines}
        self._allowed_entries = sum(
            _MOST_NEW_ENTRIES + _MOST_DOUBTS * task.escalate for task in case.changed.tasks.values()
        )
        for name, _ in {(stream.task, stream.source) for stream in case.streams}:
            task = case.changed.tasks.get(name)
            families = 2 if task and task.trial else 1
            self._allowed_entries += families * _MOST_ANSWERS
            self._allowed_entries += families * _MOST_AUDITS * bool(task and task.audit)
        # A node that several entry nodes use keeps the latest rates of each.
        further_entries = len(case.streams) - len({stream.task for stream in case.streams})
        self._allowed_entries += MEMORY_SLOTS * further_entries

    def excess(self) -> str | None:
        """Describe a node that has grown too much. Call this when no request is under way."""
        allowed_jobs = _MOST_NEW_JOBS * len(self._before)
        for name, machine in self._world.machines.items():
            (entries, jobs), (entries_before, jobs_before) = self._size(name), self._before[name]
            if (
                entries > entries_before + self._allowed_entries
                or jobs > jobs_before + allowed_jobs
            ):
                return f"{name} has grown to {entries} entries and {jobs} tasks"
            if machine.node and any(request.task for request in machine.node.admission.requests):
                return f"{name} still holds requests"
        return None

    def _size(self, name: str) -> tuple[int, int]:
        """Count the entries in all containers that the node can reach, and its asyncio tasks."""
        return _entries(self._world.machines[name].node), len(self._world.loop.tasks[name])


def _entries(root: object) -> int:
    seen, waiting, total = set(), [root], 0
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, dict | list | set | deque):
            total += len(value)
            waiting += value.values() if isinstance(value, dict) else value
        elif type(value).__module__.startswith(("infida.node", "infida.placement")):
            names = getattr(value, "__slots__", ()) or getattr(value, "__dict__", ())
            waiting += [getattr(value, name, None) for name in names]
    return total
