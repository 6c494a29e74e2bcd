"""Prometheus metrics, read from the node's plain counters when they are scraped.

Labels are names from the network file and the catalog, never text from a request.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from fastapi import APIRouter, Response
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from infida.node.counters import LATENCY_BOUNDS_MS
from infida.node.node import Node

Samples = Iterable[tuple[Sequence[str], float]]


class _NodeMetrics(Collector):
    def __init__(self, node: Node) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        yield from self._traffic()
        yield from self._placement()

    def _traffic(self) -> Iterator[Metric]:
        node, counters = self._node, self._node.journal.counters
        # A series that starts at zero lets `rate` see its first requests.
        requests = {(task, "ok"): 0 for task in node.network.tasks} | counters.requests
        yield self._counter(
            "requests", "Requests that entered here.", requests.items(), "task", "outcome"
        )
        yield self._counter(
            "answers",
            "Answers to requests that entered here, by the node that ran the model.",
            (([name], count) for name, count in counters.answered_by.items()),
            "served_by",
        )
        yield self._counter(
            "inferences", "Inferences run here.", counters.inferences.items(), "task", "variant"
        )
        yield self._counter(
            "forwarded",
            "Requests passed upstream.",
            (([name], count) for name, count in counters.forwarded.items()),
            "peer",
        )
        for name, meaning, total in (
            ("accuracy_points", "Accuracy", counters.accuracy),
            ("cost_seconds", "Latency plus weighted inaccuracy", counters.cost_ms / 1000),
            (
                "repository_cost_seconds",
                "The repository's cost",
                counters.repository_cost_ms / 1000,
            ),
        ):
            yield self._counter(name, f"{meaning}, summed over answers given here.", [([], total)])
        latency = HistogramMetricFamily(
            "infida_request_duration_seconds", "Time to answer, at the entry node.", labels=["node"]
        )
        bounds = [*(str(bound / 1000) for bound in LATENCY_BOUNDS_MS), "+Inf"]
        buckets = list(zip(bounds, accumulate(counters.latency_buckets), strict=True))
        latency.add_metric([node.name], buckets, counters.latency_ms / 1000)
        yield latency
        yield self._gauge(
            "requests_in_flight", "Requests inside the node.", [([], len(node.admission.tickets))]
        )

    def _placement(self) -> Iterator[Metric]:
        node, pool = self._node, self._node.pool
        budget = (
            [([], pool.budget_mb * 2**20)]
            if pool.budget_mb < math.inf
            else list[tuple[list[str], float]]()
        )
        peers = node.upstream.watched
        yield self._gauge("ready", "1 while /readyz says so.", [([], node.not_ready() is None)])
        yield self._counter("slots", "Slots ended.", [([], node.slots.slot)])
        yield self._gauge("memory_budget_bytes", "The budget, where there is one.", budget)
        yield self._gauge("memory_used_bytes", "Booked for models.", [([], pool.used_mb * 2**20)])
        yield self._gauge(
            "model_copies",
            "Copies that take requests.",
            {
                (i.model.task, i.model.variant): len(h.copies) for i, h in pool.offered.items()
            }.items(),
            "task",
            "variant",
        )
        yield self._counter(
            "model_events",
            "Loads, evictions and failures of model copies.",
            (([event], count) for event, count in pool.totals.items()),
            "event",
        )
        yield self._gauge(
            "peer_up",
            "1 while its adverts arrive.",
            (([p.name], bool(p.up)) for p in peers),
            "peer",
        )
        yield self._gauge(
            "peer_rtt_seconds",
            "The round trip, measured or injected.",
            (([peer.name], peer.rtt_ms / 1000) for peer in peers),
            "peer",
        )
        yield self._gauge(
            "peer_lag_seconds",
            "What routing counts for the hop beyond its round trip.",
            (([peer.name], peer.lag.cost_ms / 1000) for peer in peers),
            "peer",
        )

    def _counter(self, name: str, meaning: str, samples: Samples, *labels: str) -> Metric:
        return self._filled(CounterMetricFamily, name, meaning, samples, labels)

    def _gauge(self, name: str, meaning: str, samples: Samples, *labels: str) -> Metric:
        return self._filled(GaugeMetricFamily, name, meaning, samples, labels)

    def _filled(
        self,
        kind: type[CounterMetricFamily | GaugeMetricFamily],
        name: str,
        meaning: str,
        samples: Samples,
        labels: Sequence[str],
    ) -> Metric:
        family = kind(f"infida_{name}", meaning, labels=["node", *labels])
        for values, number in samples:
            family.add_metric([self._node.name, *values], float(number))
        return family


def router(node: Node) -> APIRouter:
    routes, registry = APIRouter(tags=["infida"]), CollectorRegistry()
    registry.register(_NodeMetrics(node))
    ProcessCollector(registry=registry)

    @routes.get(
        "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}}
    )
    async def metrics() -> Response:
        """This node's metrics, in Prometheus's text format."""
        return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")

    return routes
