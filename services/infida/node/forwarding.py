"""An inference request on its way to the next hop, and what comes back."""

import orjson

from infida.node.admission import Ticket
from infida.node.errors import CutOff, RequestError, unavailable
from infida.node.peer import Peer, error_text
from infida.node.query import Answer, Query, forward_target
from infida_loadgen.http import NO_ANSWER

FINAL_STATUSES = frozenset({400, 413, 415, 422})
"""The request itself is at fault, so no other node would do better."""

# The time that is left is rounded down to this, so that the heads of forwarded requests repeat.
_DEADLINE_STEP_MS = 25


def onward_request(
    here: str, hop: Peer, query: Query, image: bytes, ticket: Ticket, now: float
) -> bytes:
    # Clocks differ between nodes, so the deadline travels as the time that is left.
    left_ms = max(0.0, (ticket.deadline - now) * 1000 - hop.rtt_ms)
    headers = b"x-infida-left-ms: %d\r\nx-infida-rtt-ms: %.2f\r\n%b" % (
        left_ms // _DEADLINE_STEP_MS * _DEADLINE_STEP_MS,
        ticket.terms.rtt_ms + hop.rtt_ms,
        ticket.terms.trace,
    )
    return hop.origin.message(b"POST", forward_target(query, ticket.task, here), image, headers)


def _is_answer(content: Answer) -> bool:
    """Whether it has all that a node on the way back reads."""
    match content:
        case {
            "task": str(),
            "variant": str(),
            "node": str(),
            "accuracy": float() | int(),
            "timing_ms": {"total": float() | int()},
        }:
            return True
    return False


def read_answer(hop: str, task: str, status: int, body: bytes) -> Answer | RequestError:
    try:
        content = orjson.loads(body) if status != NO_ANSWER else None
    except ValueError:
        content = None
    if not isinstance(content, dict):
        content = {}
    if status == 200 and _is_answer(content):
        return content
    if "error" not in content or status == 401:
        return CutOff(f"cannot reach {hop}: {error_text(status, body)}")
    if content.get("cut_off"):
        return CutOff(f"{hop} cannot reach a model for '{task}'")
    if status in FINAL_STATUSES or status in (503, 504):
        return RequestError(status, content.pop("error"), **content)
    return unavailable(f"{hop} could not take the request: {content['error']}")
