"""The audits of the requests that enter at this node, for tasks with `audit`."""

import asyncio
import math
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from infida.network import Network
from infida.network.trials import trial_name, written_name
from infida.node import tuning
from infida.node.audits import judging, names
from infida.node.audits.advice import is_poor
from infida.node.audits.estimates import Listing
from infida.node.audits.evidence import SETTLED_FRAMES, Evidence, Saved
from infida.node.audits.judging import Seen
from infida.node.audits.runs import Runs
from infida.node.audits.saving import FrameFolder
from infida.node.audits.sources import Source, Sources
from infida.node.audits.trips import Findings
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Head, Query
from infida.node.requests.states import OnOutcome
from infida.node.telemetry.logs import log
from infida.placement.messages import MOST_ASSESSMENTS, Assessment, Label
from infida_base import chance, clock
from infida_base.backoff import Pause
from infida_models.vision.formats import stored_size

# Frames wait in memory for their turn, and are dropped after this.
_MOST_WAITING, _MOST_WAITING_BYTES, _LONGEST_WAIT_SECONDS = 256, 32 << 20, 300.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0


class _Frame(NamedTuple):
    source: Source
    image: bytes
    since: float


class _SavedSources(BaseModel):
    """These are in a task's saved state, beside the evidence for its unnamed requests."""

    sources: dict[Label, Saved] = {}


@dataclass
class AuditedTask:
    outcomes: Counter[str] = field(default_factory=Counter)
    obstacle: str = ""
    """This says why the last audit did not run. It is empty if that audit ran."""
    usual_obstacle: str = ""
    """For a trial, this says why the usual family did not run in the last audit."""


class Auditor:
    def __init__(self, name: str, network: Network, folder: FrameFolder | None = None) -> None:
        self.tasks: dict[str, AuditedTask] = {}
        self.sources = Sources()
        self._name, self._folder = name, folder
        self._waiting, self._added = deque[_Frame](), asyncio.Event()
        self._flood_until = 0.0
        self.adopt(network)

    def adopt(self, network: Network) -> None:
        self._network = network
        audited = [name for name, task in network.tasks.items() if task.audit]
        ended = self.tasks.keys() - audited
        self.tasks = {name: self.tasks.get(name) or AuditedTask() for name in audited}
        self._listings: dict[str, dict[str, Listing]] = {}
        self.sources.keep(network.tasks.keys() - ended)
        for source in self.sources:
            self._follow_network(source)
        sharers = [network.sharers[holder] for holder in network.audited]
        self.concerned: set[str | None] = {name for tasks in sharers for name in tasks}
        """For these tasks, a client's request must pass `enter` even if it names no source."""
        self.concerned |= {name for name, task in network.tasks.items() if task.escalate}
        if network.spec.tasks[0].name in self.concerned:
            self.concerned.add(None)

    def enter(self, head: Head, image: bytes, done: OnOutcome) -> tuple[Head, OnOutcome]:
        query = head.query
        if (task := self._network.tasks.get(query.task or self._network.written_tasks[0])) is None:
            return head, done
        source = self.sources.find(task.name, query.source) or self._add(task.name, query.source)
        source.history.arrived(query.min_score)
        if task.trial:
            self._hand_over(source)
        source.tiles = task.tiles if query.tiles is None else query.tiles
        if query.in_flood:
            self._flood_until = clock.now() + tuning.CROWDED_SECONDS
        if not task.audit:
            return head, partial(self._after_answer, source, None, False, done)
        if source.evidence.follow_min_score(source.history.min_score):
            self.sources.reassessed(task.name)
        frame, is_due = None, source.sampling.picks(task.audit, len(image))
        if query.downscaled:
            source.owes_full_frame |= is_due
        elif is_due or source.owes_full_frame:
            frame, source.owes_full_frame = _Frame(source, image, clock.now()), False
        if frame is not None and not self._network.emulated:
            source.frame = stored_size(image) or source.frame
        plain, tiled = self.sources.estimate(source)
        head = replace(head, query=replace(query, audited=plain, audited_tiles=tiled))
        return head, partial(self._after_answer, source, frame, source.owes_full_frame, done)

    def assessments(self, holder: str) -> tuple[Assessment, ...]:
        """Return what is known of the sources that use the holder's models, by their demand.

        Return nothing while audits have found nothing.
        """
        sources = [s for task in self._network.sharers[holder] for s in self.sources.of(task)]
        if not any(source.evidence.in_use.plain for source in sources):
            return ()
        # The shares stay as they were while no source has requests.
        latest = max(source.history.last_seen for source in sources)
        demands = {source: source.history.demand(latest) for source in sources}
        if not any(demands.values()):
            demands = {source: 1.0 for source in sources if source.evidence.in_use.plain}
        alike = defaultdict[Assessment, float](float)
        for source, demand in demands.items():
            alike[self.sources.assessment(source)] += demand
        kept = Counter(alike).most_common(MOST_ASSESSMENTS)
        total = math.fsum(demand for _, demand in kept)
        shares = ((each, round(demand / total, 3)) for each, demand in kept)
        return tuple(replace(each, share=share) for each, share in shares if share)

    def state(self) -> dict[str, Any]:
        found = {}
        for task in self.tasks:
            saved = {s.name: s.evidence.saved() for s in self.sources.of(task) if s.evidence.large}
            found[task] = saved.pop("", Saved().model_dump()) | {"sources": saved}
        return found

    def restore(self, state: Mapping[str, Any]) -> None:
        for task in sorted(self.tasks.keys() & state.keys()):
            try:
                saved = _SavedSources.model_validate(state[task]).sources
                saved[""] = Saved.model_validate(state[task])
            except ValidationError:
                log.warning("the saved audits of '%s' are corrupt, so they start again", task)
                continue
            for name, each in saved.items():
                if each.large:
                    self._add(task, name).begin_with(Evidence(each), name)
        self.adopt(self._network)

    async def run(self, runs: Runs) -> None:
        """Run one audit at a time, so that a node never asks much of the nodes above."""
        pause = Pause(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        while True:
            while not self._waiting:
                self._added.clear()
                await self._added.wait()
            await self._end_of_flood()
            frame = self._next_frame()
            is_wanted = frame.source in self.sources and frame.source.task in self.tasks
            if not is_wanted or clock.now() > frame.since + _LONGEST_WAIT_SECONDS:
                continue
            if await self._audit(runs, frame):
                pause.reset()
            else:
                # Many sites may be waiting for one device, and must not return together.
                await asyncio.sleep(pause.seconds * (0.5 + chance.draw()))
                pause.double()

    def _add(self, task: str, name: str) -> Source:
        source = self.sources.find(task, name) or self.sources.add(Source(task, name))
        if not source.history.requests:
            self._follow_network(source)
        return source

    def _hand_over(self, source: Source) -> None:
        """Forget what the source's clients got from the other of a task's two families."""
        usual = written_name(source.task)
        other_task = trial_name(usual) if source.task == usual else usual
        if (other := self.sources.find(other_task, source.name)) is not None:
            other.history.recent.clear()

    def _follow_network(self, source: Source) -> None:
        if (task := source.task) not in self.tasks:
            return
        if task not in self._listings:
            variants = judging.judged_variants(self._network, task)
            self._listings[task] = judging.listings_of(variants, self._network.tasks[task])
        if source.evidence.adopt(self._listings[task]):
            source.sampling.want(SETTLED_FRAMES)

    def _next_frame(self) -> _Frame:
        """Take the oldest frame of the source that needs audits most."""
        frame = max(self._waiting, key=lambda each: max(each.source.sampling.frames_wanted, 0))
        # A source that is always audited must not keep the others waiting until their frames lapse.
        if clock.now() > self._waiting[0].since + _LONGEST_WAIT_SECONDS / 2:
            frame = self._waiting[0]
        self._waiting.remove(frame)
        return frame

    async def _end_of_flood(self) -> None:
        """Wait while there is a flood, which leaves no time to load an audit's models."""
        while (seconds := self._flood_until - clock.now()) > 0:
            for name in self.tasks.keys() & {frame.source.task for frame in self._waiting}:
                self.tasks[name].obstacle = f"{self._name} gets more requests than it can serve"
            await asyncio.sleep(seconds)

    def _after_answer(
        self,
        source: Source,
        frame: _Frame | None,
        wants_full_frame: bool,
        done: OnOutcome,
        outcome: Answer | Exception,
    ) -> None:
        # Only an answer shows that the bytes are an image.
        if not isinstance(outcome, Answer):
            return done(outcome)
        if wants_full_frame:
            outcome.ask_for_full_frame()
        done(outcome)
        source.history.answered(outcome)
        if frame is not None and len(self._waiting) < _MOST_WAITING:
            waiting = sum(each.source is source for each in self._waiting)
            size = len(frame.image) + sum(len(each.image) for each in self._waiting)
            if waiting < max(source.sampling.frames_wanted, 1) and size <= _MOST_WAITING_BYTES:
                self._waiting.append(frame)
                self._added.set()
        return None

    async def _audit(self, runs: Runs, frame: _Frame) -> bool:
        """Return False if the audit could not run."""
        source, name = frame.source, frame.source.task
        task, variants = self.tasks[name], judging.judged_variants(self._network, name)
        try:
            own, usual = await self._findings(runs, frame, name), None
            if written_name(name) != name:
                try:
                    usual, task.usual_obstacle = (
                        await self._findings(runs, frame, written_name(name)),
                        "",
                    )
                except RequestError as error:
                    task.usual_obstacle = str(error)
            is_same = self.tasks.get(name) is task
            if not is_same or judging.judged_variants(self._network, name) != variants:
                raise RequestError(503, f"'{name}' was edited during an audit")
            seen = judging.seen_in(variants, own, usual)
            outcome = self._learn(source, seen)
            source.history.audits.count += 1
            if self._folder is not None and (in_use := source.history.in_use()):
                form = in_use.first_form or in_use.form
                await self._folder.offer(name, source.name, frame.image, seen, form)
        except Exception as error:
            if not isinstance(error, RequestError):
                log.exception("an audit of '%s' failed", name)
            task.outcomes["not run"] += 1
            task.obstacle = str(error)
            return False
        task.outcomes[outcome] += 1
        task.obstacle = ""
        return True

    async def _findings(self, runs: Runs, frame: _Frame, task: str) -> Findings:
        spending = frame.source.history.audits
        # To say what would help, a node must also know the variants that it has no memory for.
        more = [v.name for v in self._network.variants(task)] if is_poor(frame.source) else []
        findings = await runs.audit(Query(task, tiles=True), more, frame.image, spending=spending)
        spending.device_ms += findings.device_ms
        return findings

    def _learn(self, source: Source, seen: Seen) -> str:
        evidence, sampling = source.evidence, source.sampling
        if not seen.others():
            sampling.audited(was_evidence=False)
            raise RequestError(503, self._why_alone(source.task, seen.reference))
        self.sources.forget_silent()
        self.sources.reassessed(source.task)
        if seen.truth is None:
            counts = judging.emulated_counts(seen, partial(self._emulated_accuracy, source))
            outcome, wanted = judging.COMPARED, evidence.add(seen.reference, counts)
        else:
            outcome, wanted = judging.learn(evidence, seen)
        sampling.audited(was_evidence=outcome == judging.COMPARED)
        if outcome == judging.COMPARED:
            sampling.want(wanted)
        return outcome

    def _why_alone(self, task: str, reference: str) -> str:
        large = names.variant_of(reference)
        if len(self._network.variants(task)) == 1:
            return f"{large} is the only variant, so there is nothing to compare"
        return f"no node has room for a variant to compare with {large}"

    def _emulated_accuracy(self, source: Source, form: str) -> float:
        task = written_name(source.task) if names.is_usual(form) else source.task
        variant = next(v for v in self._network.variants(task) if v.name == names.variant_of(form))
        tiles = names.has_tiles(form)
        return self._network.emulated_accuracy(variant, self._name, source.name, tiles)
