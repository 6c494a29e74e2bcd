"""Running one frame on several variants, here and above, in time that no request wants.

The frame goes up once. The repository runs its most accurate variant, the *large model*, with
tiles. That is the *reference*. Each other variant runs at the lowest node that holds it, or else at
the highest that has free memory. Every variant runs in both forms, with tiles and without.
"""

import asyncio
import contextlib
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple, TypeVar

from infida.network import Model
from infida.network.schema import TaskSpec
from infida.node import tuning
from infida.node.audits.agreement import MIN_SCORE
from infida.node.audits.history import Spending
from infida.node.audits.trips import AuditTrip, Finding, Findings
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Head, Query
from infida.node.execution.runtime import BACKGROUND_PRIORITY
from infida.node.peers.wire import InputSize
from infida.node.planning.slots import Slots
from infida.node.requests.attempts import Attempt, RunHere
from infida.node.requests.context import RequestContext
from infida.node.routing.last_resorts import check_no_circle
from infida.node.routing.options import Option, choose
from infida.node.routing.table import Table
from infida.node.routing.transfer import Transfer
from infida.node.routing.usable import usable
from infida_base import clock
from infida_models.vision.framing import USUAL_TILES

SECONDS = 30.0
"""An audit may wait this long for spare time. Proxies allow a request a minute."""
_MOST_UNDER_WAY = 8
# A model that needs longer than this for its tiles is audited without them.
_LONGEST_TILES_MS = 10_000.0
# An audit takes an option only if its wait costs less than this.
_NO_WAIT_MS = 1e-6

_Result = TypeVar("_Result")
_OnEnd = Callable[[Attempt[_Result], _Result | Exception], None]


class _Job(NamedTuple):
    query: Query
    """Its `tiles` is true unless the audit has come from or through an earlier release."""
    image: bytes
    end: float
    spending: Spending


class Runs:
    def __init__(self, context: RequestContext, slots: Slots) -> None:
        self._context, self._tables, self._slots = context, context.tables, slots
        self._turn, self._under_way = asyncio.Lock(), 0

    async def audit(
        self,
        query: Query,
        variants: Collection[str],
        image: bytes,
        seconds: float = SECONDS,
        spending: Spending | None = None,
    ) -> Findings:
        """Run the image on the `variants` that the nodes below want, and on this node's.

        Raise RequestError if that is not possible in so many seconds. `spending` counts the bytes
        that go up.
        """
        name, table = self._tables.name, self._tables[query.task]
        check_no_circle(name, query.via)
        if self._slots.policy is None or not table.task.audit:
            raise RequestError(503, f"{name} does not audit '{table.task.name}'")
        if self._under_way >= _MOST_UNDER_WAY:
            raise RequestError(503, f"{name} has too many audits under way")
        self._under_way += 1
        try:
            job = _Job(query, image, clock.now() + seconds, spending or Spending())
            return await self._audit(table, variants, job)
        finally:
            self._under_way -= 1

    def _present(self, table: Table) -> Table:
        """Return the task's table as it is now. Raise RequestError if an edit has changed it."""
        task = table.task
        if self._tables.network.tasks.get(task.name) == task:
            present = self._tables[task.name]
            if present.variants == table.variants:
                return present
        raise RequestError(503, f"'{task.name}' was edited during an audit")

    async def _audit(self, table: Table, variants: Collection[str], job: _Job) -> Findings:
        models = self._slots.holdings.fitting(table.holder)
        wanted = {*variants, *(option.offer.variant for option in table.options)}
        if table.holder in self._slots.holdings.site.pinned:
            if not job.query.via:
                wanted |= {model.variant for model in models}
            return await self._run_with_large(table, models, wanted, job)
        wanted |= {model.variant for model in models}
        if table.task.stay_at_site:
            return await self._run_with_large(table, models, wanted, job)
        here = {m.variant for m in models if m.variant in table.local and not self._made_late(m)}
        findings = await self._ask_above(table, wanted - here, job)
        listed = {variant.name: variant.accuracy for variant in table.variants}
        left = [
            model
            for model in models
            if model.variant not in findings.by_variant
            and model.accuracy <= listed.get(findings.large, 0)
        ]
        with contextlib.suppress(RequestError):
            await self._run_each(table, _quickest_first(left), job, findings)
        return findings

    async def _run_with_large(
        self, table: Table, models: list[Model], wanted: set[str], job: _Job
    ) -> Findings:
        name = self._tables.name
        for large in models:
            if late := self._made_late(large):
                problem = f"{large.variant} at {name} would make '{late}' miss its max_latency_ms"
                raise RequestError(503, problem)
            if await self._loaded(table, large, job.end):
                others = [m for m in models if m.variant in wanted and m.accuracy <= large.accuracy]
                others = _quickest_first([model for model in others if model is not large])
                findings = Findings(large.variant, {})
                is_whole = await self._run_each(table, [large, *others], job, findings)
                has_tiles = large.variant in findings.tiled or not _gets_tiles(table, large, job)
                if large.variant in findings.by_variant and has_tiles:
                    return findings
                if not is_whole:
                    raise RequestError(503, f"{name} has no spare time")
                break
        raise RequestError(503, f"{name} has no model that can run now")

    def _made_late(self, model: Model) -> str | None:
        """Return a task whose requests could not wait for one run of the model, if there is one.

        A run that has begun cannot be stopped, so such a run must not begin.
        """
        holdings, holders = self._slots.holdings, self._tables.network.holders
        for task, head in self._slots.claims.hurried():
            own = [m for m in holdings.loaded() if m.task == holders[task]]
            meeting = [m for m in own if head.is_met_by(m.accuracy, m.inference_ms)]
            if quickest := min(meeting, key=lambda m: m.inference_ms, default=None):
                is_same = (quickest.task, quickest.variant) == (model.task, model.variant)
                would_wait = holdings.site.shared or is_same
                if would_wait and model.inference_ms + quickest.inference_ms > head.time_here_ms:
                    return task
        return None

    async def _run_each(
        self, table: Table, models: list[Model], job: _Job, findings: Findings
    ) -> bool:
        """Add what the models find. Return False if the time has run out before all have run."""
        runs = [
            (model, tiles)
            for model in models
            if not self._made_late(model) and await self._loaded(table, model, job.end)
            for tiles in ((False, True) if _gets_tiles(table, model, job) else (False,))
        ]
        needed_ms = sum(model.inference_ms * (1 + USUAL_TILES * tiles) for model, tiles in runs)
        seconds = job.end - clock.now()
        try:
            # An audit that began too late to end would only take the time of the next one.
            async with asyncio.timeout(max(seconds - needed_ms / 1000, seconds / 2)):
                await self._turn.acquire()
            try:
                async with asyncio.timeout(job.end - clock.now()):
                    for model, tiles in runs:
                        if finding := await self._run_here(table, model, tiles, job.image):
                            (findings.tiled if tiles else findings.by_variant)[model.variant] = (
                                finding
                            )
            finally:
                self._turn.release()
        except TimeoutError:
            return False
        return True

    async def _loaded(self, table: Table, model: Model, end: float) -> bool:
        """Return False if the model does not fit the free memory, or fails to load."""

        def is_loading() -> bool:
            items = self._tables.pool.loading(self._present(table).holder)
            return any(item.model.variant == model.variant for item in items)

        if model.variant not in self._present(table).local:
            self._slots.hold_for_audits(table.task.name, model.variant)
            while is_loading():
                await _pause(end, f"{self._tables.name} is loading {model.variant}")
        return model.variant in self._present(table).local

    async def _run_here(
        self, table: Table, model: Model, tiles: bool, image: bytes
    ) -> Finding | None:
        """Run the model as soon as its device is idle. Return None if it is gone or fails."""
        while True:
            table = self._present(table)
            if model.variant not in table.local or self._made_late(model):
                return None
            lane = table.local[model.variant].queue.lane(_in_background(table.task))
            options = [
                replace(option, cost_ms=0.0, lane=lane)
                for option in table.options
                if option.lane and option.offer.variant == model.variant
            ]
            if option := choose(options, clock.now(), 0.0, most_ms=_NO_WAIT_MS)[0]:
                break
            await asyncio.sleep(tuning.POLL_SECONDS)
        head = Head(Query(min_score=MIN_SCORE, tiles=tiles), 0).with_defaults_of(table.task)
        parts = self._context, table, option, head
        answer: Answer | Exception = await _outcome(lambda done: RunHere(*parts, done), image, 0)
        if isinstance(answer, Answer):
            prediction = None if answer.emulated else answer.prediction()
            self._context.accounting.counters.audited(answer)
            return Finding(answer.file, prediction, answer.inference_ms)
        if not isinstance(answer, RequestError):
            raise answer
        return None

    async def _ask_above(self, table: Table, variants: set[str], job: _Job) -> Findings:
        query, image, end, spending = job
        head = Head(query, end - clock.now())
        while True:
            table, now = self._present(table), clock.now()
            ways = [option for option in table.elsewhere() if option.offer.pinned]
            way = next(iter(usable(table, ways, head, {}, now)), None)
            if way is None or way.hop is None:
                raise RequestError(503, f"{self._tables.name} cannot reach the repository")
            if not way.hop.link.wait_ms(now):
                break
            await _pause(end, f"the link to {way.hop.name} is never idle")
        parts = self._context, table, self._with_transfer(table, way, query, image), head
        try:
            async with asyncio.timeout(end - clock.now()):
                findings: Findings | Exception = await _outcome(
                    lambda done: AuditTrip(*parts, done, variants, spending), image, end
                )
        except TimeoutError:
            raise RequestError(503, f"{way.hop.name} gave no answer to an audit") from None
        if isinstance(findings, Exception):
            raise findings
        return findings

    def _with_transfer(self, table: Table, way: Option, query: Query, image: bytes) -> Option:
        """Return the option with the image's trip. It keeps all pixels that any tiles can use."""
        assert way.hop is not None
        inputs = []
        if table.task.shrink and not query.via and not self._tables.network.emulated:
            inputs = [InputSize.of(variant) for variant in table.variants if variant.input]
        task = _in_background(table.task)
        transfer = Transfer(way.hop, task, image, self._tables.shrinker, inputs, tiles=True)
        return replace(way, transfer=transfer)


def _gets_tiles(table: Table, model: Model, job: _Job) -> bool:
    is_quick_enough = model.inference_ms * (1 + USUAL_TILES) < _LONGEST_TILES_MS
    return bool(job.query.tiles) and table.variants[0].kind == "detection" and is_quick_enough


def _quickest_first(models: list[Model]) -> list[Model]:
    """If the time runs out, this order leaves out the fewest."""
    return sorted(models, key=lambda model: model.inference_ms)


def _in_background(task: TaskSpec) -> TaskSpec:
    changes = {"name": f"{task.name}@audit", "priority": BACKGROUND_PRIORITY, "escalate": False}
    return task.model_copy(update=changes)


async def _outcome(
    make: Callable[[_OnEnd[_Result]], Attempt[_Result]], image: bytes, end: float
) -> _Result | Exception:
    """Make one attempt, and wait for its outcome. Cancelling this cancels the attempt."""
    ended: asyncio.Queue[_Result | Exception] = asyncio.Queue()
    attempt = make(lambda _, outcome: ended.put_nowait(outcome))
    attempt.start(image, end)
    try:
        return await ended.get()
    finally:
        attempt.cancel()


async def _pause(end: float, problem: str) -> None:
    if clock.now() > end:
        raise RequestError(503, problem)
    await asyncio.sleep(tuning.POLL_SECONDS)
