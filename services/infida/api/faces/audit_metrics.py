"""Metrics of audits: this node's, and from their summaries those of the nodes below."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from infida.node.audits.report import audit_rows
from infida.node.status.fleet import Fleet
from infida.node.status.states import statuses

_LABELS = ["node", "entry", "task", "variant"]
# Each gauge's name maps to its meaning, its key in a row, and the divisor for its value.
_GAUGES = {
    "agreement_ratio": ("A variant's agreement with the large model.", "agreement_percent", 100),
    "agreement_margin_ratio": ("The agreement's margin of error.", "margin_percent", 100),
    "agreement_samples": ("The audited frames behind the agreement.", "samples", 1),
    "site_accuracy_points": ("The accuracy that placement and routing use.", "site_accuracy", 1),
    "catalog_accuracy_points": ("The accuracy in the catalog.", "catalog_accuracy", 1),
}


class AuditMetrics(Collector):
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def collect(self) -> Iterator[Metric]:
        node, network = self._fleet.node, self._fleet.node.network
        audits = CounterMetricFamily(
            "infida_audits",
            "Audits of requests that entered here.",
            labels=["node", "task", "outcome"],
        )
        for name, task in node.auditor.tasks.items():
            for outcome, count in task.outcomes.items():
                audits.add_metric([node.name, name, outcome], count)
        yield audits
        names = sorted(self._fleet.below.expected) if network.audited else []
        below = statuses(self._fleet, names)
        by_entry = {name: status.get("audits", ()) for name, status in below.items()}
        by_entry[node.name] = audit_rows(node.auditor, network)
        # Skip names that are not in the files. Otherwise one node could make any number of series.
        known = {
            (task, variant.name) for task in network.tasks for variant in network.variants(task)
        }
        rows = {
            (node.name, entry, audit["task"], row["variant"]): row
            for entry, found in by_entry.items()
            for audit in found
            for row in audit["variants"]
            if (audit["task"], row["variant"]) in known
        }
        for name, (meaning, key, divisor) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"infida_{name}", meaning, labels=_LABELS)
            for labels, row in rows.items():
                gauge.add_metric(labels, row[key] / divisor)
            yield gauge
