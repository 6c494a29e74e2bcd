"""A request's `min_accuracy` and `max_latency_ms`, and the explanation of why a model won."""

import math
from collections.abc import Collection, Sequence
from itertools import chain

from infida.node.answer import Answer, OptionCost
from infida.node.errors import RequestError
from infida.node.peers.link import MAX_WAIT_MS
from infida.node.peers.peer import Peer
from infida.node.query import Head, Query
from infida.node.requests.ranking import Ranking, Rankings
from infida.placement.routing import Offer, Option, queue_cost_ms
from infida_models.catalog import Variant


def _wait_ms(option: Option, now: float) -> float:
    return option.offer.wait_ms if option.queue is None else option.queue.wait_ms(now)


def _links_ms(option: Option) -> float:
    return option.offer.lag_ms + option.upload_ms + option.link_wait_ms


def _obstacle(option: Option, query: Query, rtt_ms: float, wait_ms: float) -> str | None:
    if option.offer.accuracy < query.min_accuracy:
        return "below min_accuracy"
    if wait_ms == math.inf:
        return "link full" if option.link_wait_ms == math.inf else "queue full"
    if rtt_ms + option.offer.latency_ms + wait_ms > query.max_latency_ms:
        return "over max_latency_ms"
    return None


def could_meet(options: Sequence[Option], head: Head) -> list[Option]:
    """The options that would meet the needs with no queue or lag."""
    return [option for option in options if not _obstacle(option, head.query, head.rtt_ms, 0.0)]


def meeting_needs(options: Sequence[Option], head: Head, now: float) -> list[Option]:
    query, rtt_ms = head.query, head.rtt_ms
    return [o for o in options if not _obstacle(o, query, rtt_ms, _wait_ms(o, now) + _links_ms(o))]


def repository_might_meet(ranking: Ranking, variants: Sequence[Variant], head: Head) -> bool:
    """Whether an upstream repository has a variant that is not on offer and may meet the needs."""
    offers = [option.offer for option in ranking.options if option.queue is None]
    if (pinned := next((offer for offer in offers if offer.pinned), None)) is None:
        return False
    loaded = {offer.variant for offer in offers if offer.node == pinned.node}
    return head.rtt_ms + pinned.rtt_ms < head.query.max_latency_ms and any(
        v.accuracy >= head.query.min_accuracy and v.name not in loaded for v in variants
    )


def hop_that_might_meet(
    rankings: Rankings, task: str, head: Head, tried: Collection[Peer | None]
) -> Peer | None:
    """The first next hop, on the way to any repository, that has or may load a fitting model."""
    variants = rankings.network.variants(task)
    for hop in chain.from_iterable(rankings.upstream.next_hops(task)):
        if hop not in tried and hop.name not in head.query.via:
            ranking = rankings.through(task, hop)
            if could_meet(ranking.options, head) or repository_might_meet(ranking, variants, head):
                return hop
    return None


def unmet(reachable: Sequence[Offer], head: Head) -> RequestError:
    query, rtt_ms = head.query, head.rtt_ms
    offers = [
        {"node": o.node, "variant": o.variant, "accuracy": o.accuracy}
        | {"latency_ms": round(rtt_ms + o.latency_ms, 1)}
        for o in reachable
    ]
    needs = [f"min_accuracy={query.min_accuracy:g}"] * (query.min_accuracy > 0)
    needs += [f"max_latency_ms={query.max_latency_ms:g}"] * (query.max_latency_ms < math.inf)
    template = "{variant} at {node} (accuracy {accuracy:g}, {latency_ms:g} ms)"
    on_offer = ", ".join(template.format(**offer) for offer in offers)
    message = f"no loaded model meets {' and '.join(needs)}, and none that does can be loaded"
    return RequestError(422, f"{message}; on offer: {on_offer}", offers=offers)


def option_costs(
    options: Sequence[Option], alpha: float, head: Head, now: float, draw: float
) -> list[OptionCost]:
    """Each option's costs from the entry node, as this node saw them when it chose."""
    rows: list[OptionCost] = []
    query, rtt_ms = head.query, head.rtt_ms
    for option in options:
        offer, wait_ms = option.offer, _wait_ms(option, now)
        obstacle = _obstacle(option, query, rtt_ms, wait_ms + _links_ms(option))
        link_wait_ms = min(option.link_wait_ms, MAX_WAIT_MS)
        links_ms = option.upload_ms + link_wait_ms
        if option.queue is None and draw >= offer.room:
            obstacle = obstacle or "no room"
        wait_ms = offer.wait_ms if wait_ms == math.inf else wait_ms
        wait_cost = queue_cost_ms(wait_ms, (option.queue or offer).load) + offer.lag_ms
        rows.append(
            {
                "node": offer.node,
                "variant": offer.variant,
                "accuracy": offer.accuracy,
                "rtt_ms": round(rtt_ms + offer.rtt_ms, 1),
                "upload_ms": round(option.upload_ms, 1),
                "link_wait_ms": round(link_wait_ms, 1),
                "inference_ms": round(offer.inference_ms, 1),
                "wait_ms": round(wait_ms, 1),
                "wait_cost_ms": round(wait_cost, 1),
                "accuracy_cost_ms": round(alpha * (100 - offer.accuracy), 1),
                "cost_ms": round(rtt_ms + offer.cost_ms(alpha) + links_ms + wait_cost, 1),
                "excluded": obstacle,
            }
        )
    return rows


def add_explanation(
    answer: Answer, rows: list[OptionCost], alpha: float, upload_ms: float, link_wait_ms: float
) -> None:
    """Add this node's rows to the answer. Rows from upstream are newer, so they replace ours.

    Those rows lack the time on our own link, which the last two arguments give.
    """
    for row in (upstream_rows := answer.explained_options()):
        row["upload_ms"] = round(row.get("upload_ms", 0) + upload_ms, 1)
        row["link_wait_ms"] = round(row.get("link_wait_ms", 0) + link_wait_ms, 1)
        row["cost_ms"] = round(row["cost_ms"] + upload_ms + link_wait_ms, 1)
    by_model = {(row["node"], row["variant"]): row for row in rows + upstream_rows}
    for model, row in by_model.items():
        row["chosen"] = model == (answer.node, answer.variant)
    options = sorted(by_model.values(), key=lambda row: (row["cost_ms"], not row["chosen"]))
    answer.explain(alpha, _reason(options), options)


def _reason(options: list[OptionCost]) -> str:
    chosen = next(row for row in options if row["chosen"])
    name = "{variant} at {node}".format(**chosen)
    rivals = [row for row in options if not row["chosen"] and not row["excluded"]]
    if not rivals:
        which = "loaded model on the path" if len(options) == 1 else "model that could take it"
        return f"{name} was the only {which}."
    rival = "{variant} at {node}".format(**rivals[0])
    margin = rivals[0]["cost_ms"] - chosen["cost_ms"]
    if margin < 0:
        return (
            f"{name} took it to spread the load: {rival} was busy, though {-margin:.1f} ms cheaper."
        )
    return f"{name} cost {margin:.1f} ms less than the next best, {rival}."
