"""Valuing models for the requests that a full repository would refuse.

Gain is usually counted against the repository, so a costlier model gains nothing. When the
repository is full, gain is counted against a refusal, and the repository becomes one more quote.
"""

from collections.abc import Mapping

from infida.placement.link_price import REFUSAL_MS
from infida.placement.messages import Quote
from infida.placement.policy import RequestType
from infida.placement.valuation import Stream


def with_full_repositories(
    streams: Mapping[str, list[Stream]],
    repository_cost_ms: Mapping[str, float],
    limits_rps: Mapping[RequestType, float],
    alpha: float,
) -> tuple[dict[str, list[Stream]], dict[str, float]]:
    """The streams, and by task the cost of a request that no quoted model serves."""
    quoted, costs = dict(streams), dict(repository_cost_ms)
    for task in {kind.task for kind in limits_rps} & costs.keys():
        quoted[task] = []
        for stream in streams[task]:
            rps = limits_rps.get(stream.kind, stream.rps)
            repository = Quote(stream.rtt_ms + costs[task], rps, 0.0)
            quoted[task].append(stream._replace(quotes=(*stream.quotes, repository)))
        # A refused request has no accuracy at all.
        costs[task] = max(costs[task], 100 * alpha) + REFUSAL_MS
    return quoted, costs
