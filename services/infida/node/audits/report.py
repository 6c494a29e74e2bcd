"""What a node says about its sources, its audits and its trials."""

from statistics import fmean
from typing import Any

from infida.network.trials import written_name
from infida.node.audits import advice, names, verdicts
from infida.node.audits.agreement import Agreement, pooled
from infida.node.audits.auditor import AuditedTask, Auditor
from infida.node.audits.evidence import LEAST_FRAMES
from infida.node.audits.history import Spending
from infida.node.audits.sources import Source
from infida.node.planning.slots import Slots
from infida.node.routing.table import Tables

Row = dict[str, Any]


class Report:
    def __init__(self, auditor: Auditor, tables: Tables, slots: Slots) -> None:
        self._auditor, self._tables, self._slots = auditor, tables, slots

    def task_rows(self) -> list[Row]:
        """Return one row for each task that has been audited here, over all its sources."""
        rows = []
        for name, task in self._auditor.tasks.items():
            sources = self._auditor.sources.current(name) or self._auditor.sources.of(name)
            best_known = max(sources, key=lambda source: source.evidence.frames, default=None)
            if best_known and (task.outcomes or task.obstacle or best_known.evidence.frames):
                large = names.variant_of(best_known.evidence.large)
                row = {"task": name, "large_model": large or None}
                state, variants = self._state(task, best_known), self._variants(name, sources)
                rows.append(row | {"state": state, "variants": variants})
        return rows

    def source_rows(self, with_options: bool = False) -> list[Row]:
        shown = (source for source in self._auditor.sources if source.is_established)
        return [
            self._source_row(source) | ({"options": _options(source)} if with_options else {})
            for source in sorted(shown, key=lambda source: (source.task, source.name))
        ]

    def trial_rows(self) -> list[Row]:
        """Return the verdict of each trial that takes this node's requests."""
        network, name = self._tables.network, self._tables.name
        trials = (trial for trial in network.trials.values() if network.enters_at(trial, name))
        return [self._trial_row(trial) for trial in trials if self._slots.policy is not None]

    def problems(self) -> list[str]:
        """Return a line for each source whose answers are poor, unchecked, or worse than before.

        The text stays the same while the problem lasts, since a new text is sent up at once.
        """
        found = []
        for task in self._auditor.tasks:
            for source in filter(advice.is_watched, self._auditor.sources.of(task)):
                whose = f"'{task}' from '{source.name}'" if source.name else f"'{task}'"
                if source.evidence.fallen():
                    found.append(
                        f"agreement with the large model has fallen for {whose}; check the cameras"
                    )
                if source.evidence.is_blind:
                    found.append(
                        f"answers for {whose} cannot be checked: the large model mostly finds "
                        "nothing where a smaller one is sure; look at some frames"
                    )
                if advice.is_poor(source) and self._slots.policy is not None:
                    remedy = advice.remedy(source, self._tables[task], self._slots.holdings.site)
                    found.append(f"answers for {whose} are poor: {remedy}")
        return found

    def _source_row(self, source: Source) -> Row:
        history, site_of = source.history, self._tables.network.sites.site_of
        recent, in_use = history.recent, history.in_use()
        found, task = advice.agreement_of_answers(source), self._auditor.tasks.get(source.task)
        here = site_of[self._tables.name]
        changes = {
            "changed_answers": history.changed_answers,
            "added_boxes": history.added_boxes,
            "dropped_boxes": history.dropped_boxes,
        }
        return {
            "task": source.task,
            "source": source.name,
            "requests": history.requests,
            "node": in_use and in_use.node,
            "variant": in_use and names.variant_of(in_use.form),
            "tiles": in_use is not None and names.has_tiles(in_use.form),
            "tiled_percent": _percent([names.has_tiles(served.form) for served in recent]),
            "sent_up_percent": _percent([site_of.get(served.node) != here for served in recent]),
            "state": self._state(task, source) if task else "not audited",
            "agreement_percent": found and round(found.percent, 1),
            "margin_percent": found and round(found.margin, 1),
            "samples": source.evidence.frames,
            "poor": advice.is_poor(source),
            "audits": _spent(history.audits),
            "second_looks": _spent(history.second_looks) | changes,
        }

    def _state(self, task: AuditedTask, source: Source) -> str:
        evidence = source.evidence
        if evidence.is_blind:
            use = "doubtful" if evidence.in_use.plain else "not used"
            return f"{use}: the large model misses what the others see"
        if task.obstacle:
            return f"waiting: {task.obstacle}"
        if evidence.frames < LEAST_FRAMES:
            return f"not used yet: {evidence.frames} of {LEAST_FRAMES} frames with an object"
        judged = {names.plain(form) for form in evidence.agreements}
        has_others = len(self._tables.network.variants(source.task)) > 1
        if has_others and judged == {names.plain(evidence.large)}:
            large = names.variant_of(evidence.large)
            return f"waiting: no node has room for a variant to compare with {large}"
        return "measuring" if source.sampling.frames_wanted > 0 else "settled"

    def _variants(self, task: str, sources: list[Source]) -> list[Row]:
        accuracies = self._auditor.sources.of_site(task).by_form()
        served = filter(None, (source.history.in_use() for source in sources))
        in_use = {form for each in served for form in (each.form, each.first_form)}
        fallen = [source.evidence.fallen() for source in sources]

        def figures(form: str, usual_accuracy: float) -> Row | None:
            found = pooled(filter(None, (s.evidence.agreements.get(form) for s in sources)))
            more = {"site_accuracy": accuracies.get(form, usual_accuracy), "in_use": form in in_use}
            return found and _figures(found) | more

        rows = []
        for variant in self._tables.network.variants(task):
            if plain := figures(variant.name, variant.accuracy):
                fell_from = max((each.get(variant.name, 0) for each in fallen), default=0)
                tiled = figures(names.form_name(variant.name, True), plain["site_accuracy"])
                row = {"variant": variant.name, "catalog_accuracy": variant.accuracy, **plain}
                rows.append(row | {"fell_from_percent": round(fell_from, 1) or None})
                rows[-1]["with_tiles"] = tiled
        return rows

    def _trial_row(self, trial: str) -> Row:
        tables, usual = self._tables, written_name(trial)
        parts = tables[trial], tables[usual], self._slots.holdings.site
        sources = self._auditor.sources.of(trial)
        found = [*filter(None, (verdicts.compare_families(source, *parts) for source in sources))]
        lead = verdicts.combined(each.lead for each in found)
        return {
            "task": usual,
            "family": tables[trial].task.models,
            "usual_family": tables[usual].task.models,
            "verdict": lead.verdict if lead else verdicts.TOO_EARLY,
            "lead_percent": lead and round(lead.percent, 1),
            "margin_percent": lead and round(lead.margin, 1),
            "samples": lead.frames if lead else 0,
            "note": self._trial_note(trial, found),
        }

    def _trial_note(self, trial: str, found: list[verdicts.Comparison]) -> str:
        if (task := self._auditor.tasks.get(trial)) is None:
            return "the task needs audit for a verdict"
        if not found:
            obstacle = task.obstacle or task.usual_obstacle
            return f"waiting: {obstacle}" if obstacle else "too few frames have been audited"
        pairs = (
            f"{names.shown(each.form)} against {names.shown(each.usual_form)}" for each in found
        )
        note = "; ".join(dict.fromkeys(pairs))
        if any(each.is_favoured for each in found):
            note += "; the margin is wider, because the reference favours models like itself"
        return note


def _options(source: Source) -> list[Row]:
    """Return the agreement of each form of the task's own family."""
    return [
        {"variant": names.variant_of(form), "tiles": names.has_tiles(form), **_figures(found)}
        for form, found in sorted(source.evidence.agreements.items())
        if not names.is_usual(form)
    ]


def _figures(found: Agreement) -> Row:
    return {
        "agreement_percent": round(found.percent, 1),
        "margin_percent": round(found.margin, 1),
        "samples": found.frames,
    }


def _percent(marks: list[bool]) -> float:
    return round(100 * fmean(marks), 1) if marks else 0.0


def _spent(spending: Spending) -> Row:
    return {
        "count": spending.count,
        "device_seconds": round(spending.device_ms / 1000, 3),
        "sent_bytes": spending.sent_bytes,
    }
