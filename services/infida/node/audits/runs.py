"""Running one frame on several variants, here and above, in time that no request wants.

The frame goes up once. The repository runs its most accurate variant, the *large model*. Each
other variant runs at the lowest node that holds it, or else at the highest that has free memory.
"""

import asyncio
import contextlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlencode

from pydantic import TypeAdapter, ValidationError

from infida.network import Model
from infida.network.schema import TaskSpec
from infida.node import tuning
from infida.node.audits.agreement import MIN_SCORE
from infida.node.exchange.answer import ModelRun
from infida.node.exchange.errors import ModelFailure, RequestError
from infida.node.exchange.query import Query
from infida.node.peers.peer import Peer, error_text
from infida.node.peers.wire import InputSize
from infida.node.planning.slots import Slots
from infida.node.routing.last_resorts import check_no_circle
from infida.node.routing.table import Table, Tables
from infida.node.routing.transfer import Transfer
from infida.placement.messages import Label
from infida_base import clock
from infida_base.http.client import await_response
from infida_models.vision.results import Prediction

SECONDS = 30.0
"""How long an audit may wait for spare time. Proxies allow a request a minute."""
# Each hop leaves itself time to run its own variants after the answer from above.
_SHARE_PASSED_ON = 0.75
_MOST_UNDER_WAY = 8
_BELOW_ALL_TASKS = -2_000_000


@dataclass(frozen=True)
class Finding:
    file: Label
    prediction: Prediction | None
    """None when the model is emulated."""


@dataclass(frozen=True)
class Findings:
    """The answer to `POST /peer/audit`."""

    large: Label
    by_variant: dict[Label, Finding]


FINDINGS = TypeAdapter(Findings)


class Runs:
    def __init__(self, tables: Tables, slots: Slots) -> None:
        self._tables, self._slots = tables, slots
        self._turn, self._under_way = asyncio.Lock(), 0

    async def audit(
        self, query: Query, variants: Collection[str], image: bytes, seconds: float = SECONDS
    ) -> Findings:
        """`variants` are those that the nodes below want run. Raises RequestError."""
        name, table = self._tables.name, self._tables[query.task]
        check_no_circle(name, query.via)
        if self._slots.policy is None or not table.task.audit:
            raise RequestError(503, f"{name} does not audit '{table.task.name}'")
        if self._under_way >= _MOST_UNDER_WAY:
            raise RequestError(503, f"{name} has too many audits under way")
        self._under_way += 1
        try:
            return await self._audit(table, query, variants, image, clock.now() + seconds)
        finally:
            self._under_way -= 1

    async def _audit(
        self, table: Table, query: Query, variants: Collection[str], image: bytes, end: float
    ) -> Findings:
        models = self._slots.holdings.fitting(table.owner)
        wanted = {*variants, *(option.offer.variant for option in table.options)}
        is_repository = table.owner in self._slots.holdings.site.pinned
        wanted |= set() if is_repository else {model.variant for model in models}
        if is_repository or table.task.stay_at_site:
            return await self._run_with_large(table, models, wanted, image, end)
        findings = await self._ask_above(table, query, wanted - table.local.keys(), image, end)
        listed = {v.name: v.accuracy for v in self._tables.network.variants(table.task.name)}
        left = [
            model
            for model in models
            if model.variant not in findings.by_variant
            and model.accuracy < listed.get(findings.large, 0)
        ]
        with contextlib.suppress(RequestError):
            await self._run_each(table, left, image, end, findings.by_variant)
        return findings

    async def _run_with_large(
        self, table: Table, models: list[Model], wanted: set[str], image: bytes, end: float
    ) -> Findings:
        for large in models:
            if await self._loaded(large, end):
                others = [m for m in models if m.variant in wanted and m.accuracy < large.accuracy]
                findings = Findings(large.variant, {})
                # The large model runs last, since requests are likely to queue during its run.
                await self._run_each(table, [*others, large], image, end, findings.by_variant)
                if large.variant in findings.by_variant:
                    return findings
                break
        raise RequestError(503, f"{self._tables.name} has no model that can run now")

    async def _run_each(
        self, table: Table, models: list[Model], image: bytes, end: float, found: dict[str, Finding]
    ) -> None:
        loaded = [model for model in models if await self._loaded(model, end)]
        try:
            async with asyncio.timeout(end - clock.now()), self._turn:
                for model in loaded:
                    if finding := await self._run(table.task, model.variant, image):
                        found[model.variant] = finding
        except TimeoutError:
            raise RequestError(503, f"{self._tables.name} has no spare time") from None

    async def _loaded(self, model: Model, end: float) -> bool:
        """False if it does not fit the free memory, or fails to load. Raises RequestError."""
        pool = self._tables.pool
        if model.variant not in pool.offered_for(model.task):
            self._slots.holdings.lend_memory(model)
            await _until(
                lambda: all(item.model != model for item in pool.loading(model.task)),
                end,
                f"{self._tables.name} is loading {model.variant}",
            )
        return model.variant in pool.offered_for(model.task)

    async def _run(self, task: TaskSpec, variant: str, image: bytes) -> Finding | None:
        task, name = _in_background(task), task.name
        while held := self._tables[name].local.get(variant):
            idle = (c for c in held.copies if not c.runner.worker.wait_ms(clock.now(), task, 0))
            if copy := next(idle, None):
                break
            await asyncio.sleep(tuning.POLL_SECONDS)
        else:
            return None
        ended: asyncio.Queue[ModelRun | Exception] = asyncio.Queue()
        copy.running += 1
        work = copy.runner.start(image, task, Query(min_score=MIN_SCORE), ended.put_nowait)
        try:
            run = await ended.get()
        finally:
            copy.running -= 1
            if work is not None:
                work.cancel()
        if isinstance(run, ModelFailure):
            self._tables.pool.report_failure(copy, run)
        return Finding(copy.item.variant.key, run.prediction) if isinstance(run, ModelRun) else None

    async def _ask_above(
        self, table: Table, query: Query, variants: set[str], image: bytes, end: float
    ) -> Findings:
        ways = (option for option in table.elsewhere() if option.offer.pinned)
        if (way := next(ways, None)) is None or (hop := way.hop) is None:
            raise RequestError(503, f"{self._tables.name} cannot reach the repository")
        await _until(
            lambda: not hop.link.wait_ms(clock.now()), end, f"the link to {hop.name} is never idle"
        )
        values = {
            "task": table.task.name,
            "via": (*query.via, self._tables.name),
            "variant": sorted(variants),
            "seconds": f"{_SHARE_PASSED_ON * max(end - clock.now(), 0):.1f}",
        }
        target = b"/peer/audit?" + urlencode(values, doseq=True).encode()
        try:
            async with asyncio.timeout(end - clock.now()):
                status, body = await self._upload(table.task, hop, target, image, not query.via)
            if status == 200:
                return FINDINGS.validate_json(body)
        except (TimeoutError, ValidationError):
            raise RequestError(503, f"{hop.name} gave no answer to an audit") from None
        raise RequestError(503, error_text(status, body))

    async def _upload(
        self, task: TaskSpec, hop: Peer, target: bytes, image: bytes, is_entry: bool
    ) -> tuple[int, bytes]:
        network = self._tables.network
        may_shrink = is_entry and task.shrink and not network.emulated
        inputs = [InputSize.of(v.input) for v in network.variants(task.name) if v.input]
        transfer = Transfer(
            hop, _in_background(task), image, self._tables.shrinker, inputs * may_shrink
        )
        turn: asyncio.Queue[tuple[bytes, float] | Exception] = asyncio.Queue()
        transfer.start(lambda *ready: turn.put_nowait(ready), turn.put_nowait)
        loop = asyncio.get_running_loop()
        try:
            if isinstance(ready := await turn.get(), Exception):
                raise ready
            # The answer may take long. The link is free as soon as the image has arrived.
            loop.call_later(transfer.upload_ms / 1000, lambda: transfer.end(clock.now(), None))
            loop.call_soon(hop.http.open_spare)
            message = hop.http.message(b"POST", target, ready[0])
            return await await_response(partial(hop.send, link_ms=ready[1]), message)
        finally:
            transfer.end(clock.now(), None)


def _in_background(task: TaskSpec) -> TaskSpec:
    changes = {"name": f"{task.name}@audit", "priority": _BELOW_ALL_TASKS, "escalate": False}
    return task.model_copy(update=changes)


async def _until(condition: Callable[[], bool], end: float, otherwise: str) -> None:
    while not condition():
        if clock.now() > end:
            raise RequestError(503, otherwise)
        await asyncio.sleep(tuning.POLL_SECONDS)
