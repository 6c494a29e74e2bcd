"""The sources whose requests enter at this node: each camera of each task.

Requests that name no source count as one more source of their task, whose name is empty.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from statistics import fmean

from infida.node.audits.estimates import NO_ESTIMATE, Estimate
from infida.node.audits.evidence import LEAST_FRAMES, SETTLED_FRAMES, Evidence, Saved
from infida.node.audits.history import History
from infida.node.audits.sampling import Sampling
from infida.node.telemetry.logs import log
from infida.placement.messages import Assessment
from infida_base import clock
from infida_models.vision.framing import CAMERA_FRAME, Size

MOST_SOURCES = 64
"""A node keeps so many named sources, over all its tasks."""
# A name gives way to a new one after this much silence: if it is hardly used, used, or audited.
_NEW_SECONDS, _KEPT_SECONDS, _KEPT_WITH_EVIDENCE_SECONDS = 60.0, 600.0, 86_400.0
_CURRENT_SECONDS, _FORGOTTEN_SECONDS = 3600.0, 7 * 86_400.0


@dataclass(eq=False)
class Source:
    task: str
    name: str
    evidence: Evidence = field(default_factory=lambda: Evidence(Saved()))
    history: History = field(default_factory=History)
    tiles: bool | None = None
    """This and `frame` are those of its last request."""
    frame: Size = CAMERA_FRAME
    owes_full_frame: bool = False
    """An audit was due, but the client had made the frame smaller."""
    sampling: Sampling = field(default_factory=lambda: Sampling(SETTLED_FRAMES))

    def begin_with(self, evidence: Evidence, name: str) -> None:
        """Take saved evidence, unless it is another source's, for which there was no room."""
        if name == self.name:
            self.evidence, self.sampling = evidence, Sampling(SETTLED_FRAMES - evidence.frames)

    @property
    def is_established(self) -> bool:
        """Return whether it is worth showing. A name that was used only a few times is not."""
        return self.evidence.frames >= LEAST_FRAMES or self.history.requests >= LEAST_FRAMES

    @property
    def may_be_forgotten(self) -> bool:
        seconds = _KEPT_SECONDS if self.is_established else _NEW_SECONDS
        if self.evidence.in_use.plain:
            seconds = _KEPT_WITH_EVIDENCE_SECONDS
        return clock.now() > self.history.last_seen + seconds


class Sources:
    def __init__(self) -> None:
        self._by_task: defaultdict[str, dict[str, Source]] = defaultdict(dict)
        self._named: set[Source] = set()
        self._of_site: dict[str, Estimate] = {}
        self._has_warned = False

    def __iter__(self) -> Iterator[Source]:
        return (source for sources in self._by_task.values() for source in sources.values())

    def __contains__(self, source: Source) -> bool:
        return self.find(source.task, source.name) is source

    def of(self, task: str) -> list[Source]:
        return [*self._by_task.get(task, {}).values()]

    def current(self, task: str) -> list[Source]:
        """Return the sources that speak for the site: those with evidence that were used last."""
        known = [source for source in self.of(task) if source.evidence.frames]
        latest = max((source.history.last_seen for source in known), default=0.0)
        return [each for each in known if each.history.last_seen > latest - _CURRENT_SECONDS]

    def find(self, task: str, name: str) -> Source | None:
        return self._by_task.get(task, {}).get(name)

    def add(self, source: Source) -> Source:
        """Add a new source. If there is no room for its name, return the task's unnamed source."""
        if source.name:
            if not self._make_room():
                return self.find(source.task, "") or self.add(Source(source.task, ""))
            self._named.add(source)
        self._by_task[source.task][source.name] = source
        self.reassessed(source.task)
        return source

    def keep(self, tasks: Iterable[str]) -> None:
        """Forget the sources of all other tasks."""
        for task in self._by_task.keys() - tasks:
            self._named -= set(self._by_task.pop(task).values())
        self._of_site.clear()

    def forget_silent(self) -> None:
        since = clock.now() - _FORGOTTEN_SECONDS
        for source in [each for each in self if each.history.last_seen < since]:
            self._forget(source)

    def reassessed(self, task: str) -> None:
        """Call this when the estimate of one of the task's sources may have changed."""
        self._of_site.pop(task, None)

    def estimate(self, source: Source) -> Estimate:
        """Return the source's own estimate, or its site's while it has none."""
        evidence = source.evidence
        if evidence.in_use.plain or evidence.is_blind:
            return evidence.in_use
        return self.of_site(source.task)

    def of_site(self, task: str) -> Estimate:
        if (estimate := self._of_site.get(task)) is None:
            known = [
                each.evidence.in_use for each in self.current(task) if each.evidence.in_use.plain
            ]
            estimate = self._of_site[task] = _mean(known)
        return estimate

    def assessment(self, source: Source, share: float = 1.0) -> Assessment:
        return Assessment(share, *self.estimate(source), source.tiles, source.frame)

    def _make_room(self) -> bool:
        """Forget the source that is worth least, if that is needed. Return False if none may go."""
        if len(self._named) < MOST_SOURCES:
            return True

        def worth(source: Source) -> tuple[int, int, float, str, str]:
            history = source.history
            return (
                source.evidence.frames,
                history.requests,
                history.last_seen,
                source.task,
                source.name,
            )

        spare = [source for source in self._named if source.may_be_forgotten]
        if not spare:
            if not self._has_warned:
                log.warning("a node tells at most %d sources apart", MOST_SOURCES)
            self._has_warned = True
            return False
        self._forget(min(spare, key=worth))
        return True

    def _forget(self, source: Source) -> None:
        self._named.discard(source)
        del self._by_task[source.task][source.name]
        self.reassessed(source.task)


def _mean(estimates: list[Estimate]) -> Estimate:
    if len(estimates) < 2:
        return next(iter(estimates), NO_ESTIMATE)
    plains, tileds = defaultdict(list), defaultdict(list)
    for estimate in estimates:
        tiled = dict(estimate.tiled)
        for variant, points in estimate.plain:
            plains[variant].append(points)
            tileds[variant].append(tiled.get(variant, points))
    return Estimate.of(
        {variant: fmean(each) for variant, each in plains.items()},
        {variant: fmean(each) for variant, each in tileds.items()},
    )
