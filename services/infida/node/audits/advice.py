"""Whether a source gets poor answers, and what would help."""

import math
from statistics import fmean

from infida.network import Site
from infida.node.audits import names
from infida.node.audits.agreement import Agreement
from infida.node.audits.evidence import LEAST_FRAMES
from infida.node.audits.prospects import Prospect, prospects
from infida.node.audits.sources import Source
from infida.node.routing.table import Table
from infida_base import clock

POOR_PERCENT = 50
"""Answers are poor if their agreement is below this, also with its margin of error."""
# A remedy must lead clearly out of the problem.
GOOD_PERCENT, _ALPHA_TO_SPARE = 55, 1.3
_LOW_MIN_SCORE = 0.01
# A camera that was taken away must not be a problem for ever.
_WATCHED_SECONDS = 3600.0
_UNSEEN = "no model in the catalog sees this scene well, so add one that was trained on such views"


def agreement_of_answers(source: Source) -> Agreement | None:
    """Return the mean agreement of the forms that gave the recent answers, if most are audited."""
    evidence, found = source.evidence, []
    for served in source.history.recent:
        # After a second look, an answer has what both models found.
        forms = filter(None, (served.form, served.first_form))
        if best := max(filter(None, map(evidence.agreement_of, forms)), default=None):
            found.append(best)
    if evidence.is_blind or 2 * len(found) <= len(source.history.recent):
        return None
    percents, spreads, frames = zip(*found, strict=True)
    return Agreement(fmean(percents), fmean(spreads), min(frames))


def is_watched(source: Source) -> bool:
    history = source.history
    return bool(history.recent) and clock.now() < history.last_seen + _WATCHED_SECONDS


def is_poor(source: Source) -> bool:
    if len(source.history.recent) < LEAST_FRAMES or not is_watched(source):
        return False
    found = agreement_of_answers(source)
    is_low = found is not None and found.percent + found.margin < POOR_PERCENT
    return is_low or _is_unseen(source)


def remedy(source: Source, table: Table, site: Site) -> str:
    """Say what would give the source good answers. The figures are rounded, so that they last."""
    ways = [*_lower_min_score(source), *_better_options(source, table, site)]
    evidence = source.evidence
    # If only the reference is good, nothing confirms that it is.
    is_alone = all(found.percent < POOR_PERCENT for found in evidence.agreements.values())
    if _is_unseen(source):
        return "; or ".join([_UNSEEN, *_lower_min_score(source)])
    if is_alone:
        return "; or ".join([*ways, f"perhaps {_UNSEEN}"])
    return "; or ".join(ways) or "no better model is in reach"


def _is_unseen(source: Source) -> bool:
    """Return whether even the reference gives most objects a score that the clients do not get."""
    return source.evidence.certainty.misses_most(source.evidence.min_score)


def _lower_min_score(source: Source) -> list[str]:
    in_use = source.history.in_use()
    found = in_use and source.evidence.with_all_boxes(in_use.form)
    if found and found.percent >= GOOD_PERCENT and source.evidence.min_score > _LOW_MIN_SCORE:
        return [
            f"lower min_score to {_LOW_MIN_SCORE:g}, since the model gives its objects low scores"
        ]
    return []


def _better_options(source: Source, table: Table, site: Site) -> list[str]:
    evidence = source.evidence
    known = prospects(table, site, source.frame, evidence.in_use.by_form())
    good = [each for each in known if each.accuracy >= GOOD_PERCENT]
    # A variant that has not run has only a guess from the catalog.
    good = [each for each in good if evidence.agreement_of(each.form)] or good
    if not good:
        return []
    poor = [each for each in known if each.accuracy < POOR_PERCENT and _fits(each, site)]

    def least_alpha(better: Prospect) -> float:
        ratios = ((better.time_ms - p.time_ms) / (better.accuracy - p.accuracy) for p in poor)
        return max(ratios, default=0.0)

    # A model that needs more memory is worth naming only if it needs a lower alpha.
    best = min(good, key=least_alpha)
    fitting = min((each for each in good if _fits(each, site)), key=least_alpha, default=best)
    ways = dict.fromkeys([fitting, best])
    return [_steps(way, least_alpha(way), source, table, site) for way in ways]


def _fits(prospect: Prospect, site: Site) -> bool:
    return prospect.memory_mb <= site.budget_mb


def _steps(way: Prospect, least_alpha: float, source: Source, table: Table, site: Site) -> str:
    steps, target = [], f"{names.shown(way.form)} at {way.node}"
    if (alpha := _ALPHA_TO_SPARE * least_alpha) > table.alpha:
        steps.append(f"raise alpha to {_round_up(alpha):g}")
    if names.has_tiles(way.form) and source.tiles is False:
        steps.append("remove 'tiles: false'")
    if not _fits(way, site):
        steps.append(f"give {site.name} {math.ceil(way.memory_mb - site.budget_mb)} MB more memory")
    elif way.memory_mb and not steps:
        steps.append(f"give {site.name} {math.ceil(way.memory_mb)} MB more memory")
    if steps:
        return f"for {target}, {' and '.join(steps)}"
    return f"{target} would do, but is too busy, or is ruled out by the requests' needs"


def _round_up(value: float) -> float:
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 3, 5, 10) if step * power >= value)
