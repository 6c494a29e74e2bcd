"""Metrics of the nodes below, from their summaries, since Prometheus cannot reach behind NAT."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from infida.node.status.fleet import Fleet
from infida.node.status.states import statuses

_MEMBER = ["node", "member", "site"]
_WORK = [*_MEMBER, "task", "family"]


class FleetMetrics(Collector):
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def collect(self) -> Iterator[Metric]:
        def gauge(name: str, meaning: str, labels: list[str]) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"infida_fleet_{name}", meaning, labels=labels)

        state = gauge("state", "1, with the state of a node below.", [*_MEMBER, "state"])
        info = gauge("info", "1, with what it runs.", [*_MEMBER, "version", "file"])
        seen = gauge("last_seen_seconds", "The age of its last summary.", _MEMBER)
        answered = gauge("recent_answers", "Its answers in the last 5 minutes.", _WORK)
        failed = gauge("recent_failures", "Its failures in the last 5 minutes.", _WORK)
        latency = gauge("recent_latency_seconds", "The mean of those answers.", _WORK)
        node, network = self._fleet.node, self._fleet.node.network
        for name, status in statuses(self._fleet, sorted(self._fleet.below.expected)).items():
            member = [node.name, name, status["site"]]
            state.add_metric([*member, status["state"]], 1)
            if status["last_seen_seconds"] is not None:
                seen.add_metric(member, status["last_seen_seconds"])
            if "fingerprint" in status:
                file = status.get("task_fingerprint", status["fingerprint"])
                info.add_metric([*member, status.get("version", ""), file], 1)
            rows = {(row["task"], row["family"]): row for row in status.get("work", ())}
            for (task, family), row in rows.items():
                # Skip names that are not in the files. Otherwise one node could make any number of
                # series.
                if task in ("", *network.tasks) and family in ("", *network.catalog.families):
                    answered.add_metric([*member, task, family], row["answered"])
                    failed.add_metric([*member, task, family], row["failed"])
                    if row["latency_ms"] is not None:
                        latency.add_metric([*member, task, family], row["latency_ms"] / 1000)
        yield from (state, info, seen, answered, failed, latency)
