"""An audited frame's trip to the next hop, and the findings that come back."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from urllib.parse import urlencode

from pydantic import TypeAdapter, ValidationError

from infida.node.audits.history import Spending
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Head
from infida.node.peers.peer import error_text
from infida.node.requests.attempts import Attempt, Trip
from infida.node.requests.context import RequestContext
from infida.node.routing.options import Option
from infida.node.routing.table import Table
from infida.placement.messages import Amount, Label
from infida_base import clock
from infida_models.vision.results import Prediction

# Each hop leaves itself time to run its own variants after the answer from above.
_SHARE_PASSED_ON = 0.75


@dataclass(frozen=True)
class Finding:
    file: Label
    prediction: Prediction | None
    """This is None when the model is emulated."""
    device_ms: Amount = 0.0


@dataclass(frozen=True)
class Findings:
    """The answer to `POST /peer/audit`."""

    large: Label
    by_variant: dict[Label, Finding]
    tiled: dict[Label, Finding] = field(default_factory=dict)

    @property
    def device_ms(self) -> float:
        return sum(each.device_ms for each in (*self.by_variant.values(), *self.tiled.values()))


FINDINGS = TypeAdapter(Findings)


class AuditTrip(Trip[Findings]):
    def __init__(
        self,
        context: RequestContext,
        table: Table,
        option: Option,
        head: Head,
        done: Callable[[Attempt[Findings], Findings | Exception], None],
        variants: Collection[str],
        spending: Spending,
    ) -> None:
        super().__init__(context, table, option, head, done)
        self._variants, self._spending = variants, spending

    def _send(self, image: bytes, imposed_ms: float) -> None:
        hop, transfer, loop = self._hop, self.option.transfer, asyncio.get_running_loop()
        assert transfer is not None
        values = {
            "task": self.table.task.name,
            "via": (*self._head.query.via, self._context.name),
            "variant": sorted(self._variants),
            "seconds": f"{_SHARE_PASSED_ON * max(self._deadline - clock.now(), 0):.1f}",
        }
        if self._head.query.tiles:
            values["tiles"] = "true"
        self._spending.sent_bytes += len(image)
        target = b"/peer/audit?" + urlencode(values, doseq=True).encode()
        # The answer may take long. The link is free as soon as the image has arrived.
        loop.call_later(transfer.upload_ms / 1000, lambda: transfer.end(clock.now(), None))
        loop.call_soon(hop.http.open_spare)
        message = hop.http.message(b"POST", target, image)
        self._work = hop.send(message, self._on_response, link_ms=imposed_ms)

    def _read(self, reply: tuple[int, bytes]) -> Findings | Exception:
        status, body = reply
        if status != 200:
            return RequestError(503, error_text(status, body))
        try:
            return FINDINGS.validate_json(body)
        except ValidationError:
            return RequestError(503, f"{self._hop.name} gave no answer to an audit")
