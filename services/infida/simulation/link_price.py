"""The price of a link's capacity, which all tasks share.

A policy sees a link only as the cost of crossing it. When a link turns requests away, that cost
must rise until the nodes below hold enough models.
"""

from infida.placement.routing import REFUSAL_MS

FRAME_KB = 70.0
"""The rough size of a camera frame after it is shrunk for a model with an input of 416 pixels."""

_FIRST_PRICE_MS = 50.0
_RISE = 2.0
_FALL = 0.97
FULL_SHARE = 0.85
_FEW_REFUSALS = 0.01


def next_price_ms(price_ms: float, use: float, refused_share: float) -> float:
    """Return the link's price for the next slot.

    `use` is the share of the link that the last slot used, and `refused_share` is the share of its
    requests that it refused.
    """
    if refused_share > _FEW_REFUSALS:
        return min(max(_RISE * price_ms, _FIRST_PRICE_MS), REFUSAL_MS)
    if use > FULL_SHARE:
        return price_ms
    # The price falls slowly, because the link may be idle only while the price keeps models below
    # it.
    return price_ms * _FALL if price_ms > 1 else 0.0
