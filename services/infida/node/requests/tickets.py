"""How many requests of a crowded task may be on their way at once.

A flood would fill every queue that it passes, on devices and on links, and the waits would add up.
Adverts cannot prevent that, because they are late. But the entry node sees what each request really
waited. So each holds a ticket until it is answered. The task gets more tickets while the waits are
short, and fewer when they are long. They settle where all queues together hold a part of what one
may. That keeps every device busy, and leaves room for chance.
"""

import math
from dataclasses import dataclass

from infida.node import tuning
from infida.node.execution.queues import longest_wait_ms


class Tickets:
    def __init__(self) -> None:
        self.most = 1.0
        self.out: dict[Ticket, None] = {}

    @property
    def are_left(self) -> bool:
        return len(self.out) < self.most

    def issue(self, draw: float, lapses_at: float = math.inf) -> "Ticket":
        ticket = Ticket(self, draw, lapses_at)
        self.out[ticket] = None
        return ticket

    def drop_lapsed(self, now: float) -> None:
        self.out = {ticket: None for ticket in self.out if ticket.lapses_at > now}

    def change(self, step: float) -> None:
        # Tickets that nobody uses prove nothing, so their number does not grow.
        if step < 0 or self.most < 2 * (len(self.out) + 1):
            self.most = max(1.0, self.most + step)


@dataclass(slots=True, eq=False)
class Ticket:
    _tickets: Tickets
    draw: float
    """The request has found room with this random number. Routing must use the same one."""
    lapses_at: float
    """This is infinite once the image has arrived. A stalled upload must not keep others out."""

    def answered(self, taken_ms: float, unhindered_ms: float, is_batched: bool) -> None:
        """Give the ticket back. `unhindered_ms` is what the request would take without queues."""
        share = tuning.BATCHED_FLOOD_WAIT_SHARE if is_batched else tuning.FLOOD_WAIT_SHARE
        aim_ms = share * longest_wait_ms(unhindered_ms)
        # With the square, a few long waits count even if most requests are served at once.
        excess = (max(0.0, taken_ms - unhindered_ms) / aim_ms) ** 2
        self._tickets.change(max(tuning.TICKET_STEP * (1 - excess), -self._tickets.most / 2))
        self._tickets.out.pop(self, None)

    def give_back(self, was_refused: bool) -> None:
        if was_refused:
            self._tickets.change(-1)
        self._tickets.out.pop(self, None)
