"""The answer's `explain`: each option's costs from the entry node, and why one of them won."""

import math

from infida.node import tuning
from infida.node.exchange.answer import Answer, OptionCost
from infida.node.exchange.query import Head
from infida.node.routing.options import Option
from infida.placement.routing import queue_cost_ms
from infida_base import clock


class Explanation:
    def __init__(self, options: list[Option], head: Head, draw: float, alpha: float) -> None:
        """Keep the costs as they are at the moment of the choice."""
        self._alpha = alpha
        self._rows = [_row(option, alpha, head, draw) for option in reversed(options)]

    def add_to(self, answer: Answer, used: Option) -> None:
        """Add the explanation to the answer.

        Rows from upstream are newer, so they replace ours. They lack the time on our link, so that
        is added to them.
        """
        upstream_rows, transfer = answer.explained_options(), used.transfer
        upload_ms, wait_ms = (transfer.upload_ms, transfer.wait_ms) if transfer else (0.0, 0.0)
        for row in upstream_rows:
            row["tiles"] = row.get("tiles", 0)
            row["upload_ms"] = round(row.get("upload_ms", 0) + upload_ms, 1)
            row["link_wait_ms"] = round(row.get("link_wait_ms", 0) + wait_ms, 1)
            row["cost_ms"] = round(row["cost_ms"] + upload_ms + wait_ms, 1)
        by_form = {_form(row): row for row in self._rows + upstream_rows}
        chosen = answer.node, answer.variant, answer.tiles > 0
        if chosen not in by_form:
            # A node above has decided otherwise about the tiles, and is too old to explain.
            chosen = answer.node, answer.variant, not answer.tiles
        for form, row in by_form.items():
            row["chosen"] = form == chosen
            if row["chosen"]:
                row["excluded"] = None
        options = sorted(by_form.values(), key=lambda row: (row["cost_ms"], not row["chosen"]))
        answer.explain(self._alpha, _reason(answer, options), options)


def _form(row: OptionCost) -> tuple[str, str, bool]:
    return row["node"], row["variant"], row["tiles"] > 0


def _name(variant: str, node: str, tiles: int) -> str:
    return f"{variant} with tiles at {node}" if tiles else f"{variant} at {node}"


def _obstacle(option: Option, head: Head, draw: float, now: float) -> str | None:
    obstacles = {
        "below min_accuracy": option.offer.accuracy < head.query.min_accuracy,
        "link full": option.link_wait_ms == math.inf,
        "queue full": option.wait_ms(now) == math.inf,
        "over max_latency_ms": not head.is_met_by(100, option.expected_ms(now)),
        "does not answer": option.health.avoided,
        "no room": option.hop is not None and draw >= option.offer.room,
        option.last_choice: bool(option.last_choice),
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)


def _row(option: Option, alpha: float, head: Head, draw: float) -> OptionCost:
    offer, now = option.offer, clock.now()
    wait_ms = offer.wait_ms if option.wait_ms(now) == math.inf else option.wait_ms(now)
    link_wait_ms = min(option.link_wait_ms, tuning.LINK_WAIT_MS)
    wait_cost_ms = queue_cost_ms(wait_ms, (option.lane or offer).load)
    wait_cost_ms += offer.lag_ms + option.delay_ms
    on_the_way_ms = head.rtt_ms + option.upload_ms + link_wait_ms + wait_cost_ms
    accuracy_ms = alpha * (100 - option.site_accuracy)
    return {
        "node": offer.node,
        "variant": offer.variant,
        "accuracy": offer.accuracy,
        "site_accuracy": option.site_accuracy,
        "rtt_ms": round(head.rtt_ms + offer.rtt_ms, 1),
        "upload_ms": round(option.upload_ms, 1),
        "link_wait_ms": round(link_wait_ms, 1),
        "inference_ms": round(offer.inference_ms, 1),
        "tiles": option.tiles,
        "wait_ms": round(wait_ms, 1),
        "wait_cost_ms": round(wait_cost_ms, 1),
        "accuracy_cost_ms": round(accuracy_ms, 1),
        "cost_ms": round(on_the_way_ms + offer.latency_ms + accuracy_ms, 1),
        "excluded": _obstacle(option, head, draw, now),
    }


def _reason(answer: Answer, options: list[OptionCost]) -> str:
    name = _name(answer.variant, answer.node, answer.tiles)
    chosen = next((row for row in options if row["chosen"]), None)
    rivals = [row for row in options if not row["chosen"] and not row["excluded"]]
    if not rivals or chosen is None:
        which = "loaded model on the path" if len(options) == 1 else "model that could take it"
        return f"{name} was the only {which}."
    rival = _name(rivals[0]["variant"], rivals[0]["node"], rivals[0]["tiles"])
    margin = rivals[0]["cost_ms"] - chosen["cost_ms"]
    if margin < 0:
        return (
            f"{name} took it to spread the load: {rival} was busy, though {-margin:.1f} ms cheaper."
        )
    return f"{name} cost {margin:.1f} ms less than the next best, {rival}."
