"""Whether a trial's family is better than the usual one, on the same frames."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

from infida.network import Site
from infida.node.audits import names
from infida.node.audits.evidence import Evidence
from infida.node.audits.prospects import prospects
from infida.node.audits.sources import Source
from infida.node.routing.table import Table

Verdict = Literal["better", "worse", "too early to say"]
TOO_EARLY: Verdict = "too early to say"
LEAST_TRIAL_FRAMES = 30
# The verdict is read again after every audit, so the usual margin would often be passed by chance.
_MARGIN_ERRORS = 3.0


class Lead(NamedTuple):
    """This says by how many points of agreement a trial is ahead."""

    percent: float
    margin: float
    frames: int

    @property
    def verdict(self) -> Verdict:
        if self.frames < LEAST_TRIAL_FRAMES or abs(self.percent) <= self.margin:
            return TOO_EARLY
        return "better" if self.percent > 0 else "worse"


class Comparison(NamedTuple):
    form: str
    usual_form: str
    lead: Lead
    is_favoured: bool
    """This is true if the form that is ahead is the more like the reference."""


def compare_families(source: Source, trial: Table, usual: Table, site: Site) -> Comparison | None:
    """Compare the forms that each family would give the source. Return None if it is too early."""
    form, usual_form = _choice(source, trial, site, False), _choice(source, usual, site, True)
    if form is None or usual_form is None:
        return None
    evidence, other = source.evidence, names.as_usual(usual_form)
    if (found := evidence.lead(form, other)) is None:
        return None
    ahead, behind = (form, other) if found.percent > 0 else (other, form)
    margin = _MARGIN_ERRORS * found.error
    if is_favoured := _is_favoured(evidence, ahead, behind):
        margin += evidence.objection_of(behind)
    return Comparison(form, usual_form, Lead(found.percent, margin, found.frames), is_favoured)


def combined(leads: Iterable[Lead]) -> Lead | None:
    """Return the mean of several sources' or sites' leads, weighted by their frames."""
    known = [lead for lead in leads if lead.frames]
    if not (frames := sum(lead.frames for lead in known)):
        return None
    percent = sum(lead.percent * lead.frames for lead in known) / frames
    # The reference's bias is the same everywhere, so margins do not shrink with more sites.
    return Lead(percent, math.fsum(lead.margin * lead.frames for lead in known) / frames, frames)


def _is_favoured(evidence: Evidence, form: str, other: str) -> bool:
    """Return whether `form` has more in common with the reference than `other` has."""

    def likeness(name: str) -> tuple[bool, bool]:
        listing, reference = evidence.listings[name], evidence.listings[evidence.large]
        is_kin = listing.is_kin_of(reference)
        return is_kin, is_kin and listing.model == reference.model

    return likeness(form) > likeness(other)


def _choice(source: Source, table: Table, site: Site, is_usual: bool) -> str | None:
    """Return the form that the family would give the source, by the one cost."""
    percents = {}
    for variant in table.variants:
        for tiles in (False, True) if source.tiles is None else (source.tiles,):
            form = names.form_name(variant.name, tiles)
            if found := source.evidence.agreement_of(names.as_usual(form) if is_usual else form):
                percents[form] = found.percent
    least = table.task.min_accuracy or 0
    allowed = {variant.name for variant in table.variants if variant.accuracy >= least}
    known = [
        each
        for each in prospects(table, site, source.frame, percents)
        if each.memory_mb <= site.budget_mb and names.variant_of(each.form) in allowed
    ]
    best = min(known, key=lambda each: each.cost_ms(table.alpha), default=None)
    return best.form if best else None
