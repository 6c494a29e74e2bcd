"""Refusing a flood at its entry node, before the requests cost anything.

The door is open until a request is refused because all its options are busy. From then on, the door
asks the task's table about each new request of that task, as soon as its head has arrived. The
table has the queues here, and the room that every node above has advertised. A request that finds
no room, or no ticket, is refused at once: it is not admitted, its image is not read, and it goes to
no other node. It still counts as demand, so that placement sees the whole flood.

Each task has its own room and tickets, and both follow the waits that the fair queues give it. So
the door keeps priorities and fair shares without knowing of them.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

from infida.network import Network
from infida.network.trials import written_name
from infida.node import tuning
from infida.node.exchange.errors import RequestError, TurnedAway
from infida.node.exchange.query import Head
from infida.node.requests.admission import Admission
from infida.node.requests.context import RequestContext
from infida.node.requests.tickets import Ticket, Tickets
from infida.node.routing.last_resorts import is_only_busy
from infida.node.routing.options import Option, count_refused, meeting_needs, share_with_room
from infida.node.routing.table import Table
from infida_base import chance, clock


@dataclass(slots=True)
class _Crowd:
    """The state of a task whose requests are being refused."""

    refusal: TurnedAway
    until: float
    next_scout: float
    """At this time one request passes without room, to try the last resorts that the door skips."""
    tickets: Tickets = field(default_factory=Tickets)
    promised: deque[tuple[float, Ticket | None]] = field(default_factory=deque)
    """This has a promise for each client that has asked first and was told to come.

    A promise is the time at which it lapses, and a ticket.
    """


class Door:
    def __init__(
        self, context: RequestContext, admission: Admission, serving: Callable[[str], str]
    ) -> None:
        """`serving` returns the task that takes a task's requests: the task itself or its trial."""
        self.context, self._admission, self._serving = context, admission, serving
        self.crowded: dict[str, _Crowd] = {}
        """This has the state of each crowded task. While this is empty, no gate need be asked."""

    def note_busy(self, task: str, refusal: RequestError) -> None:
        """Start checking the task's requests. Those without room get this same refusal."""
        if task not in self.context.tables.network.tasks:
            return
        now, repeated = clock.now(), TurnedAway(refusal)
        if (crowd := self.crowded.get(task)) is None:
            crowd = self.crowded[task] = _Crowd(repeated, now, now + tuning.SCOUT_SECONDS)
            for request in self._admission.requests:
                if request.task == task and not request.from_peer:
                    request.ticket = crowd.tickets.issue(chance.draw())
            crowd.tickets.most = len(crowd.tickets.out) + 1
        crowd.refusal, crowd.until = repeated, now + tuning.CROWDED_SECONDS

    def adopt(self, before: Network, network: Network) -> None:
        """Open the door again for the tasks that an edit has changed or removed."""
        for task in [*self.crowded]:
            if network.tasks.get(task) != before.tasks[task]:
                del self.crowded[task]

    def tick(self, now: float) -> None:
        for task, crowd in [*self.crowded.items()]:
            crowd.tickets.drop_lapsed(now)
            while crowd.promised and crowd.promised[0][0] < now:
                crowd.promised.popleft()
            if now > crowd.until:
                del self.crowded[task]

    def marked(self, head: Head) -> Head:
        """Return a client's head with `in_flood`, unless its task is above all the crowded ones."""
        tables = self.context.tables
        task = tables.network.tasks.get(head.query.task or tables.network.spec.tasks[0].name)
        highest = max(tables.network.tasks[name].priority for name in self.crowded)
        return _in_flood(head) if task and task.priority <= highest else head

    def task_for(self, head: Head) -> str | None:
        """Return the crowded task that would take a client's request, if there is one."""
        name = head.query.task or self.context.tables.network.spec.tasks[0].name
        task = self._serving(name)
        # A client that asks for a trial by its name gets another error later.
        return task if task in self.crowded and written_name(name) == name else None


class Gate:
    """The door, as the requests with one head meet it.

    Looking at the table costs more than all the rest of a refusal. So a gate that has refused
    remembers for a moment how much room it saw, and afterwards counts its refusals together.
    """

    __slots__ = ("_door", "_head", "_outcomes", "_refusal", "_refused", "_room", "_shed")

    def __init__(self, door: Door, head: Head) -> None:
        self._door, self._head = door, head
        self._outcomes = door.context.accounting.counters.requests
        self._room, self._refused = 1.0, 0
        self._refusal: TurnedAway | None = None
        """This is set for as long as the gate remembers a refusal."""
        self._shed = "", "shed"

    def ask(self, size: float) -> Ticket | TurnedAway | None:
        """Return a ticket, a refusal, or None to let the request pass without a ticket.

        `size` is that of the request's body.
        """
        draw = chance.draw()
        if draw < self._room:
            verdict = self._look(size, draw)
            if not isinstance(verdict, TurnedAway):
                return verdict
        self._refused += 1
        self._outcomes[self._shed] += 1
        return self._refusal

    def promise(self, ticket: Ticket | None) -> None:
        """Keep what `ask` has returned, for the request that will follow a client's question."""
        if task := self._door.task_for(self._head):
            lapses_at = clock.now() + tuning.TICKET_SECONDS
            self._door.crowded[task].promised.append((lapses_at, ticket))

    def claim(self, size: float) -> Ticket | TurnedAway | None:
        """Answer as `ask` does, for a request that was promised room.

        Any promise for its task will do.
        """
        task = self._door.task_for(self._head)
        if task and (promised := self._door.crowded[task].promised):
            return promised.popleft()[1]
        return self.ask(size)

    def _look(self, size: float, draw: float) -> Ticket | TurnedAway | None:
        door, head, now = self._door, self._head, clock.now()
        if (task := door.task_for(head)) is None:
            return None
        crowd, table = door.crowded[task], door.context.tables[task]
        if table.task.min_accuracy or table.task.max_latency_ms:
            head = head.with_defaults_of(table.task)
        options = _open_options(table, head, size, now)
        room = share_with_room(options, now) if crowd.tickets.are_left else 0.0
        if draw < room:
            return crowd.tickets.issue(draw, now + tuning.TICKET_SECONDS)
        if now >= crowd.next_scout:
            crowd.next_scout = now + tuning.SCOUT_SECONDS
            return None
        if not is_only_busy(table, head, {}):
            return None
        if self._refusal is None:
            loop = asyncio.get_running_loop()
            loop.call_later(tuning.GATE_MEMORY_SECONDS, self._forget, table, head, options)
        crowd.until = now + tuning.CROWDED_SECONDS
        self._room, self._refusal, self._shed = room, crowd.refusal, (task, "shed")
        return crowd.refusal

    def _forget(self, table: Table, head: Head, options: list[Option]) -> None:
        context, refused = self._door.context, self._refused
        self._room, self._refused, self._refusal = 1.0, 0, None
        count_refused(options, refused)
        context.count_unserved(table, head, refused)


@lru_cache(maxsize=256)
def _in_flood(head: Head) -> Head:
    return replace(head, query=replace(head.query, in_flood=True))


def _open_options(table: Table, head: Head, size: float, now: float) -> list[Option]:
    """Leave out only the options that routing would also leave out, once it has the image."""
    options = table.options
    if size >= table.least_upload_bytes:
        for hop in table.hops:
            is_full = hop.link.wait_ms(now, table.task) > tuning.LINK_WAIT_MS
            if is_full and size >= hop.least_upload_bytes and hop not in table.siblings:
                options = [option for option in options if option.hop is not hop]
    return meeting_needs(options, head, now, 0.0) if head.query.has_needs else options
