"""The audits of the requests that enter at this node, for tasks with `audit`."""

import asyncio
import hashlib
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from pydantic import ValidationError

from infida.network import Network
from infida.network.schema import TaskSpec
from infida.node import tuning
from infida.node.audits.agreement import compare, drawn, is_sure_of_something
from infida.node.audits.evidence import SETTLED_FRAMES, Evidence, Saved
from infida.node.audits.runs import Runs
from infida.node.audits.sampling import Sampling
from infida.node.audits.trips import Findings
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Head, Query
from infida.node.requests.states import OnOutcome
from infida.node.telemetry.logs import log
from infida.placement.messages import Accuracies
from infida_base import chance, clock
from infida_base.backoff import Pause
from infida_models.catalog import Variant

# Frames wait in memory for their turn, and are dropped after this.
_MOST_WAITING_BYTES, _LONGEST_WAIT_SECONDS = 32 << 20, 300.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0


class _Frame(NamedTuple):
    task: str
    image: bytes
    since: float


@dataclass
class AuditedTask:
    evidence: Evidence
    sampling: Sampling
    outcomes: Counter[str] = field(default_factory=Counter)
    obstacle: str = ""
    """This says why the last audit did not run. It is empty if that audit ran."""


class Auditor:
    def __init__(self, name: str, network: Network) -> None:
        self.tasks: dict[str, AuditedTask] = {}
        self._name, self._entered_at = name, dict[str, float]()
        self._waiting, self._added = deque[_Frame](), asyncio.Event()
        self._flood_until = 0.0
        self.adopt(network)

    def adopt(self, network: Network) -> None:
        self._network = network
        audited = [name for name, task in network.tasks.items() if task.audit]
        self.tasks = {name: self.tasks.get(name) or _started(Saved()) for name in audited}
        self._entered_at = {t: at for t, at in self._entered_at.items() if t in network.tasks}
        for name, task in self.tasks.items():
            variants = network.variants(name)
            models = {v.name: _identity(v, network.tasks[name]) for v in variants}
            if task.evidence.adopt({v.name: v.accuracy for v in variants}, models):
                task.sampling.want(SETTLED_FRAMES)
        sharers = [network.sharers[holder] for holder in network.audited]
        self.concerned: set[str | None] = {name for names in sharers for name in names}
        """These are the tasks for which a client's request must pass `enter`."""
        if network.spec.tasks[0].name in self.concerned:
            self.concerned.add(None)

    def enter(self, head: Head, image: bytes, done: OnOutcome) -> tuple[Head, OnOutcome]:
        name = head.query.task or self._network.spec.tasks[0].name
        self._entered_at[name] = clock.now()
        if head.query.in_flood:
            self._flood_until = clock.now() + tuning.CROWDED_SECONDS
        if (task := self.tasks.get(name)) is None:
            return head, done
        if task.sampling.picks(self._network.tasks[name].audit, len(image)):
            done = partial(self._after_answer, _Frame(name, image, clock.now()), done)
        return replace(head, query=replace(head.query, audited=task.evidence.in_use)), done

    def for_placement(self, holder: str) -> Accuracies:
        """Return the accuracies by which placement values the holder's models.

        Each variant gets its lowest accuracy among the tasks that share the models and are used
        here.
        """
        sharers = self._network.sharers[holder]
        found = {n: dict(self.tasks[n].evidence.in_use) for n in sharers if n in self.tasks}
        since = clock.now() - tuning.NEED_HOLD_SECONDS
        asked = [name for name in sharers if self._entered_at.get(name, since) > since]
        used = [found.get(name, {}) for name in asked] or [*filter(None, found.values())]
        if not any(used):
            return ()
        return tuple(
            (variant.name, min(each.get(variant.name, variant.accuracy) for each in used))
            for variant in self._network.variants(holder)
        )

    def state(self) -> dict[str, Any]:
        return {name: task.evidence.saved() for name, task in self.tasks.items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name in self.tasks.keys() & state.keys():
            try:
                self.tasks[name] = _started(Saved.model_validate(state[name]))
            except ValidationError:
                log.warning("the saved audits of '%s' are corrupt, so they start again", name)
        self.adopt(self._network)

    async def run(self, runs: Runs) -> None:
        """Run one audit at a time, so that a node never asks much of the nodes above."""
        pause = Pause(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        while True:
            while not self._waiting:
                self._added.clear()
                await self._added.wait()
            await self._end_of_flood()
            frame = self._waiting.popleft()
            if frame.task not in self.tasks or clock.now() > frame.since + _LONGEST_WAIT_SECONDS:
                continue
            if await self._audit(runs, frame):
                pause.reset()
            else:
                # Many sites may be waiting for one device, and must not return together.
                await asyncio.sleep(pause.seconds * (0.5 + chance.draw()))
                pause.double()

    async def _end_of_flood(self) -> None:
        """Wait while there is a flood, which leaves no time to load an audit's models."""
        while (seconds := self._flood_until - clock.now()) > 0:
            for name in self.tasks.keys() & {frame.task for frame in self._waiting}:
                self.tasks[name].obstacle = f"{self._name} gets more requests than it can serve"
            await asyncio.sleep(seconds)

    def _after_answer(self, frame: _Frame, done: OnOutcome, outcome: Answer | Exception) -> None:
        done(outcome)
        # Only an answer shows that the bytes are an image.
        if isinstance(outcome, Answer) and (task := self.tasks.get(frame.task)):
            waiting = sum(each.task == frame.task for each in self._waiting)
            size = len(frame.image) + sum(len(each.image) for each in self._waiting)
            if waiting < max(task.sampling.frames_wanted, 1) and size <= _MOST_WAITING_BYTES:
                self._waiting.append(frame)
                self._added.set()

    async def _audit(self, runs: Runs, frame: _Frame) -> bool:
        """Return False if the audit could not run."""
        task, variants = self.tasks[frame.task], self._network.variants(frame.task)
        try:
            findings = await runs.audit(Query(frame.task), (), frame.image)
            is_same = self.tasks.get(frame.task) is task
            if not is_same or self._network.variants(frame.task) != variants:
                raise RequestError(503, f"'{frame.task}' was edited during an audit")
            outcome = self._learn(frame.task, findings)
        except Exception as error:
            if not isinstance(error, RequestError):
                log.exception("an audit of '%s' failed", frame.task)
            task.outcomes["not run"] += 1
            task.obstacle = str(error)
            return False
        task.outcomes[outcome] += 1
        task.obstacle = ""
        return True

    def _learn(self, name: str, findings: Findings) -> str:
        task, large = self.tasks[name], findings.large
        variants = {variant.name: variant for variant in self._network.variants(name)}
        found = {
            variant: finding.prediction
            for variant, finding in findings.by_variant.items()
            if variant in variants and finding.file == variants[variant].key
        }
        if large not in found:
            raise RequestError(503, f"the repository has another file for {large}")
        truth = found.pop(large)
        others = {n: p for n, p in found.items() if variants[n].accuracy < variants[large].accuracy}
        if truth is None:
            at_site = partial(self._network.emulated_accuracy, entry=self._name)
            top = at_site(variants[large]) or 1.0
            counts = {variant: drawn(at_site(variants[variant]) / top) for variant in others}
        elif is_sure_of_something(truth):
            counts = {variant: compare(truth, each) for variant, each in others.items() if each}
        else:
            task.sampling.audited(was_evidence=False)
            if not any(map(is_sure_of_something, filter(None, others.values()))):
                return "empty"
            task.evidence.add_missed()
            return "missed by the large model"
        if not counts:
            task.sampling.audited(was_evidence=False)
            raise RequestError(503, f"no node has room for a variant to compare with {large}")
        task.sampling.audited(was_evidence=True)
        task.sampling.want(task.evidence.add(large, counts))
        return "compared"


def _started(saved: Saved) -> AuditedTask:
    evidence = Evidence(saved)
    return AuditedTask(evidence, Sampling(SETTLED_FRAMES - evidence.frames))


def _identity(variant: Variant, task: TaskSpec) -> str:
    """Return a hash of all that the variant's answers depend on."""
    reading = variant.model_dump_json(include={"input", "layout", "output", "calibration"})
    text = repr((variant.key, reading, variant.class_names, sorted(task.classes or ())))
    # Without these keys the hash is that of earlier releases, whose saved estimates then count.
    if settings := task.model_dump(include={"tiles", "max_detections", "max_overlap"}):
        text += repr(settings)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
