"""The states of a request inside a node, and what holds in all of them.

`docs/request-states.md` draws this table, and a test compares the two.

These invariants hold from `Dispatch.start` on. Each names what keeps it.

1. A request ends exactly once. Only `Dispatch._end` ends one, and `ended` has no way out.
2. It ends by its deadline, whatever raises. Every call into a `Dispatch` turns an exception into
   the request's end, and `Request.due` is never later than the deadline.
3. When it has ended, it holds nothing: no attempt, image, ticket or room in the admission.
   `Dispatch._end` gives these back before it tells the client.
4. At most one of its attempts is not overdue, and that is the last. In `running` and `forwarded`
   there is such an attempt. In `waiting`, all attempts are overdue.
5. An attempt keeps the table that it was chosen from, and every new choice reads the present
   table. So an edit of the network never changes an attempt, and always holds for the next one.
6. It counts as demand at most once, however many attempts it takes.
7. Once it has a first answer, it cannot fail. Whatever becomes of the second look, the client
   gets that answer or a better one.
"""

from collections.abc import Callable
from typing import Literal

from infida.node.exchange.answer import Answer

State = Literal["choosing", "running", "forwarded", "waiting", "ended"]

TRANSITIONS: dict[State, dict[State, str]] = {
    "choosing": {
        "running": "a model here is cheapest",
        "forwarded": "a model elsewhere is cheapest",
        "waiting": "there is no option yet",
        "ended": "it is refused, or keeps its first answer",
    },
    "running": {
        "choosing": "the attempt fails, is overdue, or gives a first answer",
        "ended": "it is answered or given up",
    },
    "forwarded": {
        "choosing": "the attempt fails or is overdue",
        "ended": "it is answered or given up",
    },
    "waiting": {
        "choosing": "it looks again",
        "ended": "an overdue attempt answers, or it is given up",
    },
    "ended": {},
}
"""For each state, this has the states that may follow it, and when they do."""

OnOutcome = Callable[[Answer | Exception], None]
"""This is called once, when the request has ended and has left the node."""
