"""One attempt to have a request answered by one option: a run here, or a call to a peer.

An attempt reports its outcome once, unless it is cancelled first.
"""

from collections.abc import Callable

from infida.node import tuning
from infida.node.exchange.answer import Answer, ModelRun
from infida.node.exchange.errors import ModelFailed, ModelFailure
from infida.node.exchange.query import Head
from infida.node.execution.pool import Copy
from infida.node.execution.runtime import Cancellable
from infida.node.peers.forwarding import forward, read_answer
from infida.node.requests.context import RequestContext
from infida.node.routing.options import Option
from infida.node.routing.table import Table
from infida_base import clock

OnEnd = Callable[["Attempt", Answer | Exception], None]


class Attempt:
    __slots__ = ("_context", "_done", "_head", "_table", "_work", "option", "overdue")

    def __init__(
        self, context: RequestContext, table: Table, option: Option, head: Head, done: OnEnd
    ) -> None:
        self._context, self._table, self.option, self._head = context, table, option, head
        self._done: OnEnd | None = done
        self._work: Cancellable | None = None
        self.overdue = False

    def cancel(self) -> None:
        if self._done is not None:
            self._done = None
            if self._work is not None:
                self._work.cancel()
            self._release(None)

    def _release(self, answer: Answer | None) -> None:
        raise NotImplementedError


class RunHere(Attempt):
    __slots__ = ("_copy",)
    _copy: Copy

    def start(self, image: bytes, deadline: float) -> None:
        table, lane = self._table, self.option.lane
        assert lane is not None
        for copy in table.local[self.option.offer.variant].copies:
            if copy.runner.worker is lane.shortest:
                break
        copy.running += 1
        self._copy = copy
        self._work = copy.runner.start(image, table.task, self._head.query, self._on_run)

    def _on_run(self, run: ModelRun | Exception) -> None:
        name, offer, copy = self._context.name, self.option.offer, self._copy
        if isinstance(run, ModelFailure):
            self._context.tables.pool.report_failure(copy, run)
            run = ModelFailed(name, run)
        if (done := self._done) is None:
            return None
        self._done = self._work = None
        copy.running -= 1
        if not isinstance(run, ModelRun):
            return done(self, run)
        task, path = self._table.task.name, [*self._head.query.via, name]
        return done(self, Answer.of(run, task, offer.variant, offer.accuracy, path, copy.item.file))

    def _release(self, answer: Answer | None) -> None:
        self._copy.running -= 1


class Forward(Attempt):
    __slots__ = ("_began", "_deadline", "_hop")

    def start(self, image: bytes, deadline: float) -> None:
        hop, transfer = self.option.hop, self.option.transfer
        assert hop is not None
        hop.in_flight += 1
        self._hop, self._began, self._deadline = hop, clock.now(), deadline
        if transfer is None:
            self._send(image, 0.0)
        else:
            transfer.start(self._send, self._end)

    def cancel(self) -> None:
        super().cancel()
        # Cancelling closes the connection. A handshake could make the next attempt late too.
        self._hop.http.open_spare()

    def _send(self, image: bytes, imposed_ms: float) -> None:
        context, hop, left = self._context, self._hop, self._deadline - clock.now()
        context.accounting.forwarded(hop.name)
        task = self._table.task.name
        self._work = forward(
            context.name, hop, task, self._head, image, left, imposed_ms, self._on_response
        )

    def _on_response(self, status: int, body: bytes) -> None:
        self._end(read_answer(self._hop.name, self._table.task.name, status, body))

    def _end(self, outcome: Answer | Exception) -> None:
        if (done := self._done) is not None:
            self._done = self._work = None
            self._release(outcome if isinstance(outcome, Answer) else None)
            done(self, outcome)

    def _release(self, answer: Answer | None) -> None:
        hop, option, now = self._hop, self.option, clock.now()
        hop.in_flight -= 1
        if option.transfer is not None:
            option.transfer.end(now, answer)
        link_ms = option.upload_ms + option.link_wait_ms
        if answer is not None and link_ms < tuning.NOTICEABLE_UPLOAD_MS:
            hop.lag.observe((now - self._began) * 1000 - link_ms - hop.rtt_ms - answer.total_ms)
