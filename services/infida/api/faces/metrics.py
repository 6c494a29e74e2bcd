"""Prometheus metrics, read from the node's plain counters when they are scraped.

Labels here are names from the network file and the catalog, never text from a request.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate, chain

from fastapi import APIRouter, Response
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from infida.api.faces.audit_metrics import AuditMetrics
from infida.api.faces.fleet_metrics import FleetMetrics
from infida.api.gateway import Gateway
from infida.node.node import Node
from infida.node.peers.peer import Peer
from infida.node.telemetry.counters import LATENCY_BOUNDS_MS

_Kind = type[CounterMetricFamily | GaugeMetricFamily]
Samples = Mapping[str, float] | Mapping[tuple[str, str], float] | float
"""These are values by their label or pair of labels, or one value with only the node's label."""


class _NodeMetrics(Collector):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._counter = partial(self._family, CounterMetricFamily)
        self._gauge = partial(self._family, GaugeMetricFamily)

    def collect(self) -> Iterator[Metric]:
        return chain(self._traffic(), self._placement(), self._peers(), self._links())

    def _traffic(self) -> Iterator[Metric]:
        node, counts, counter = self._node, self._node.accounting.counters, self._counter
        # A series that starts at zero lets `rate` see its first requests.
        requests = {(task, "ok"): 0 for task in node.network.tasks} | counts.requests
        yield counter("requests", "Requests that entered here.", requests, "task", "outcome")
        meaning = "Answers to requests that entered here, by the node that ran the model."
        yield counter("answers", meaning, counts.answered_by, "served_by")
        yield counter("inferences", "Inferences run here.", counts.inferences, "task", "variant")
        meaning = "Those of the inferences that were for audits."
        yield counter("audit_inferences", meaning, counts.audit_runs, "task", "variant")
        seconds = {key: ms / 1000 for key, ms in counts.audit_ms.items()}
        yield counter(
            "audit_device_seconds", "Their time on the device.", seconds, "task", "variant"
        )
        yield counter("forwarded", "Requests passed upstream.", counts.forwarded, "peer")
        meaning = "First answers given here for tasks that escalate, by what became of them."
        yield counter("first_answers", meaning, node.escalations.outcomes, "task", "outcome")
        for name, meaning, total in (
            ("accuracy_points", "Accuracy", counts.accuracy),
            ("cost_seconds", "Latency plus weighted inaccuracy", counts.cost_ms / 1000),
            ("repository_cost_seconds", "The repository's cost", counts.repository_cost_ms / 1000),
        ):
            yield counter(name, f"{meaning}, summed over answers given here.", total)
        latency = HistogramMetricFamily(
            "infida_request_duration_seconds", "Time to answer, at the entry node.", labels=["node"]
        )
        bounds = [*(str(bound / 1000) for bound in LATENCY_BOUNDS_MS), "+Inf"]
        buckets = list(zip(bounds, accumulate(counts.latency_buckets), strict=True))
        latency.add_metric([node.name], buckets, counts.latency_ms / 1000)
        yield latency
        in_flight = len(node.admission.requests)
        yield self._gauge("requests_in_flight", "Requests inside the node.", in_flight)

    def _placement(self) -> Iterator[Metric]:
        node, pool, gauge = self._node, self._node.pool, self._gauge
        budget = pool.budget_mb * 2**20 if pool.budget_mb < math.inf else dict[str, float]()
        copies = {(i.model.task, i.model.variant): len(h.copies) for i, h in pool.offered.items()}
        yield gauge("ready", "1 while /readyz says so.", node.not_ready() is None)
        yield gauge("device_hung", "1 while the device hangs, or fails every run.", pool.suspended)
        yield self._counter("slots", "Slots ended.", node.slots.slot)
        failures, meaning = node.slots.failures, "Steps of planning that raised an error."
        yield self._counter("planning_failures", meaning, failures.totals, "step")
        meaning = "1 while a step of planning keeps failing."
        yield gauge("planning_failing", meaning, bool(failures.problems()))
        yield gauge("memory_budget_bytes", "The budget, where there is one.", budget)
        yield gauge("memory_used_bytes", "Booked for models.", pool.used_mb * 2**20)
        yield gauge("model_copies", "Copies that take requests.", copies, "task", "variant")
        meaning = "Loads, evictions and failures of model copies."
        yield self._counter("model_events", meaning, pool.totals, "event")

    def _peers(self) -> Iterator[Metric]:
        def gauge(name: str, meaning: str, read: Callable[[Peer], float]) -> Metric:
            values = {peer.name: read(peer) for peer in self._node.upstream.watched}
            return self._gauge(f"peer_{name}", meaning, values, "peer")

        avoided = {
            (task, f"{o.offer.variant} at {o.offer.node}"): 1
            for task, o in self._node.tables.avoided()
        }
        meaning = "1 for each model that is avoided because it does not answer in time."
        yield self._gauge("model_avoided", meaning, avoided, "task", "model")
        yield gauge("up", "1 while its adverts arrive.", lambda peer: bool(peer.up))
        yield gauge("rtt_seconds", "The RTT, measured or injected.", lambda p: p.rtt_ms / 1000)
        yield gauge("lag_seconds", "The hop's cost beyond its RTT.", lambda p: p.lag.cost_ms / 1000)

    def _links(self) -> Iterator[Metric]:
        links = {link.name: link for link in self._node.upstream.links}
        rates = {name: r for name, link in links.items() if (r := link.rate.bytes_per_second)}
        use = {name: min(link.use, 1.0) for name, link in links.items()}
        sent = {name: link.sent_bytes for name, link in links.items()}
        saved = {name: link.saved_bytes for name, link in links.items()}
        yield self._gauge("link_rate_bytes_per_second", "The upstream rate.", rates, "peer")
        yield self._gauge("link_use_ratio", "The share of the rate in use.", use, "peer")
        yield self._counter("link_sent_bytes", "Images sent upstream.", sent, "peer")
        yield self._counter("link_saved_bytes", "Saved by shrinking.", saved, "peer")

    def _family(
        self, kind: _Kind, name: str, meaning: str, samples: Samples, *labels: str
    ) -> Metric:
        family = kind(f"infida_{name}", meaning, labels=["node", *labels])
        if not isinstance(samples, Mapping):
            family.add_metric([self._node.name], samples)
            return family
        for key, value in samples.items():
            label_values = [key] if isinstance(key, str) else [*key]
            family.add_metric([self._node.name, *label_values], value)
        return family


def router(gateway: Gateway) -> APIRouter:
    routes, registry = APIRouter(tags=["infida"]), gateway.metrics
    registry.register(_NodeMetrics(gateway.node))
    registry.register(FleetMetrics(gateway.fleet))
    registry.register(AuditMetrics(gateway.fleet))
    ProcessCollector(registry=registry)

    @routes.get(
        "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}}
    )
    async def metrics() -> Response:
        """This node's metrics, in Prometheus's text format."""
        return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")

    return routes
