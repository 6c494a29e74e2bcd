"""One attempt to have an image seen by one option: a run here, or a trip to a peer.

First looks, second looks and audits all use these. An attempt reports its outcome once, unless it
is cancelled first. An exception while it ends becomes its outcome.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from infida.node import tuning
from infida.node.exchange.answer import Answer, ModelRun
from infida.node.exchange.errors import ModelFailed, ModelFailure
from infida.node.exchange.query import Head
from infida.node.execution.pool import Copy
from infida.node.execution.runtime import Cancellable
from infida.node.peers.forwarding import forward, read_answer
from infida.node.peers.peer import Peer
from infida.node.requests.context import RequestContext
from infida.node.routing.options import Option
from infida.node.routing.table import Table
from infida_base import clock

Result = TypeVar("Result")


class Attempt(Generic[Result]):
    __slots__ = ("_context", "_done", "_head", "_work", "option", "overdue", "table")

    def __init__(
        self,
        context: RequestContext,
        table: Table,
        option: Option,
        head: Head,
        done: Callable[["Attempt[Result]", Result | Exception], None],
    ) -> None:
        self._context, self.table, self.option, self._head = context, table, option, head
        self._done: Callable[[Attempt[Result], Result | Exception], None] | None = done
        self._work: Cancellable | None = None
        self.overdue = False

    def start(self, image: bytes, deadline: float) -> None:
        """Begin the attempt. It may end before this returns."""
        raise NotImplementedError

    def cancel(self) -> None:
        if self._done is not None:
            self._done = None
            if self._work is not None:
                self._work.cancel()
            self._release(None)

    def _end(self, reply: Any) -> None:
        """`reply` is what the model or the peer has given, or an exception."""
        if (done := self._done) is None:
            return
        self._done = self._work = None
        outcome: Result | Exception | None = None
        try:
            try:
                outcome = reply if isinstance(reply, Exception) else self._read(reply)
            finally:
                self._release(outcome)
        except Exception as error:
            outcome = error
        done(self, outcome)

    def _read(self, reply: Any) -> Result | Exception:
        raise NotImplementedError

    def _release(self, outcome: object) -> None:
        """Give back what the attempt has held. `outcome` is None if it was cancelled."""
        raise NotImplementedError


class RunHere(Attempt[Answer]):
    __slots__ = ("_copy",)
    _copy: Copy

    def start(self, image: bytes, deadline: float) -> None:
        option, lane = self.option, self.option.lane
        assert lane is not None
        if option.further_runs_ms:
            now = clock.now()
            lane.allow_for(option.further_runs_ms, now + option.expected_ms(now) / 1000)
        if option.tiles:
            lane.tiles_ms += option.tiles_work_ms
        for copy in self.table.local[option.offer.variant].copies:
            if copy.runner.worker is lane.shortest:
                break
        copy.running += 1
        self._copy = copy
        self._work = copy.runner.start(image, lane.task, self._head.query, self._on_run)

    def _on_run(self, run: ModelRun | Exception) -> None:
        if isinstance(run, ModelFailure):
            self._context.tables.pool.report_failure(self._copy, run)
            run = ModelFailed(self._context.name, run)
        self._end(run)

    def _read(self, reply: ModelRun) -> Answer:
        offer, path = self.option.offer, [*self._head.query.via, self._context.name]
        task, file = self.table.task.name, self._copy.item.file
        return Answer.of(reply, task, offer.variant, offer.accuracy, path, file)

    def _release(self, outcome: object) -> None:
        self._copy.running -= 1


class Trip(Attempt[Result]):
    """An image goes to the option's hop, when its turn on the link has come."""

    __slots__ = ("_began", "_deadline", "_hop", "sent_bytes")
    _hop: Peer

    def start(self, image: bytes, deadline: float) -> None:
        hop, transfer = self.option.hop, self.option.transfer
        assert hop is not None
        hop.in_flight += 1
        self._hop, self._began, self._deadline = hop, clock.now(), deadline
        self.sent_bytes = 0
        if transfer is None:
            self._send(image, 0.0)
        else:
            transfer.start(self._send, self._end)

    def cancel(self) -> None:
        if self._done is not None:
            super().cancel()
            # Cancelling closes the connection. A handshake could make the next attempt late too.
            self._hop.http.open_spare()

    def _send(self, image: bytes, imposed_ms: float) -> None:
        """Send the message, and have `_on_response` called. `imposed_ms` is the link's delay."""
        raise NotImplementedError

    def _on_response(self, status: int, body: bytes) -> None:
        self._end((status, body))

    def _release(self, outcome: object) -> None:
        hop, option, now = self._hop, self.option, clock.now()
        answer = outcome if isinstance(outcome, Answer) else None
        hop.in_flight -= 1
        if option.transfer is not None:
            option.transfer.end(now, answer)
        link_ms = option.upload_ms + option.link_wait_ms
        if answer is not None and link_ms < tuning.NOTICEABLE_UPLOAD_MS:
            hop.lag.observe((now - self._began) * 1000 - link_ms - hop.rtt_ms - answer.total_ms)


class Forward(Trip[Answer]):
    __slots__ = ()

    def _send(self, image: bytes, imposed_ms: float) -> None:
        context, hop, left = self._context, self._hop, self._deadline - clock.now()
        context.accounting.forwarded(hop.name)
        task, self.sent_bytes = self.table.task.name, len(image)
        self._work = forward(
            context.name, hop, task, self._head, image, left, imposed_ms, self._on_response
        )

    def _read(self, reply: tuple[int, bytes]) -> Answer | Exception:
        outcome = read_answer(self._hop.name, self.table.task.name, *reply)
        if isinstance(outcome, Answer):
            outcome.complete_from_peer(self._head.query.max_detections)
            outcome.sent_bytes = self.sent_bytes
        return outcome
