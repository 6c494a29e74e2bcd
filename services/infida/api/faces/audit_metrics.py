"""Metrics of audits and sources: this node's, and from their summaries those of the nodes below.

One node could otherwise make any number of series. So a task or a variant must be in this node's
files, and each entry node has a limited number of sources.
"""

from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from infida.node.audits.sources import MOST_SOURCES
from infida.node.status.fleet import Fleet
from infida.node.status.states import Row, statuses

_LABELS = ["node", "entry", "task", "variant"]
# Each gauge's name maps to its meaning, its key in a row, and the divisor for its value.
_GAUGES = {
    "agreement_ratio": ("A variant's agreement with the reference.", "agreement_percent", 100),
    "agreement_margin_ratio": ("The agreement's margin of error.", "margin_percent", 100),
    "agreement_samples": ("The audited frames behind the agreement.", "samples", 1),
    "site_accuracy_points": ("The mean accuracy of the site's sources.", "site_accuracy", 1),
    "catalog_accuracy_points": ("The accuracy in the catalog.", "catalog_accuracy", 1),
}
_SOURCE_LABELS = ["node", "entry", "task", "source"]
_SOURCE_GAUGES = {
    "poor": ("1 while the source's answers are poor.", "poor", 1),
    "agreement_ratio": ("Its recent answers' agreement.", "agreement_percent", 100),
    "sent_up_ratio": ("The share of them from another site.", "sent_up_percent", 100),
    "tiled_ratio": ("The share of them with tiles.", "tiled_percent", 100),
}
_WORK = {"audits": "audit", "second_looks": "second look"}
_WORK_COUNTERS = {
    "further_looks": ("The source's audits and second looks.", "count"),
    "device_seconds": ("Their time on all devices.", "device_seconds"),
    "sent_bytes": ("The bytes that the entry node has sent for them.", "sent_bytes"),
}


class AuditMetrics(Collector):
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def collect(self) -> Iterator[Metric]:
        node = self._fleet.node
        audits = CounterMetricFamily(
            "infida_audits",
            "Audits of requests that entered here.",
            labels=["node", "task", "outcome"],
        )
        for name, task in node.auditor.tasks.items():
            for outcome, count in task.outcomes.items():
                audits.add_metric([node.name, name, outcome], count)
        yield audits
        by_entry = statuses(self._fleet, [*sorted(self._fleet.below.expected), node.name])
        yield from self._variants(by_entry)
        yield from self._sources(by_entry)
        yield self._trials(by_entry)

    def _variants(self, by_entry: Mapping[str, Row]) -> Iterator[Metric]:
        node, network = self._fleet.node, self._fleet.node.network
        known = {(task, v.name) for task in node.auditor.tasks for v in network.variants(task)}
        rows = {
            (node.name, entry, audit["task"], row["variant"]): row
            for entry, status in by_entry.items()
            for audit in status.get("audits", ())
            for row in audit["variants"]
            if (audit["task"], row["variant"]) in known
        }
        for name, (meaning, key, divisor) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"infida_{name}", meaning, labels=_LABELS)
            for labels, row in rows.items():
                gauge.add_metric(labels, row[key] / divisor)
            yield gauge

    def _sources(self, by_entry: Mapping[str, Row]) -> Iterator[Metric]:
        node, tasks = self._fleet.node, self._fleet.node.network.tasks
        rows = {
            (node.name, entry, row["task"], row["source"]): row
            for entry, status in by_entry.items()
            for row in status.get("sources", ())[: MOST_SOURCES + len(tasks)]
            if row["task"] in tasks
        }
        for name, (meaning, key, divisor) in _SOURCE_GAUGES.items():
            gauge = GaugeMetricFamily(f"infida_source_{name}", meaning, labels=_SOURCE_LABELS)
            for labels, row in rows.items():
                if row[key] is not None:
                    gauge.add_metric(labels, row[key] / divisor)
            yield gauge
        for name, (meaning, key) in _WORK_COUNTERS.items():
            with_work = [*_SOURCE_LABELS, "work"]
            counter = CounterMetricFamily(f"infida_source_{name}", meaning, labels=with_work)
            for labels, row in rows.items():
                for part, work in _WORK.items():
                    if row[part][key]:
                        counter.add_metric([*labels, work], row[part][key])
            yield counter

    def _trials(self, by_entry: Mapping[str, Row]) -> Metric:
        node = self._fleet.node
        meaning = "1 if the trial is better at the entry node, -1 if it is worse, and else 0."
        gauge = GaugeMetricFamily("infida_trial_verdict", meaning, labels=_LABELS[:3])
        for entry, status in by_entry.items():
            verdicts = {row["task"]: row["verdict"] for row in status.get("trials", ())}
            for task in sorted(verdicts.keys() & node.network.tasks.keys()):
                value = {"better": 1, "worse": -1}.get(verdicts[task], 0)
                gauge.add_metric([node.name, entry, task], value)
        return gauge
