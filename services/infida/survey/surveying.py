"""Surveying one source, from its footage to its recommendation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from infida.node.audits.agreement import DOUBTED, nearest_band
from infida.node.audits.evidence import LEAST_FRAMES
from infida.survey.choosing import ALPHAS, Assumed, Bill, Choice, Chooser, is_good
from infida.survey.findings import Findings, Option
from infida.survey.footage import Footage
from infida.survey.models import Looks, Model
from infida.survey.watching import Rhythm, rhythm_of


@dataclass(frozen=True)
class Question:
    assumed: Assumed
    classes: Sequence[str]
    fps: float
    min_score: float | None
    """With None, each source gets the usual one, or a lower one if it needs that."""


class Outcome(NamedTuple):
    alpha: float
    choice: Choice
    bill: Bill


@dataclass
class Surveyed:
    name: str
    findings: Findings
    min_score: float
    options: list[Option]
    rhythm: Rhythm
    true_accuracies: dict[str, float] = field(default_factory=dict)
    by_alpha: list[Outcome] = field(default_factory=list)
    recommended: Outcome | None = None
    doubt: str = ""
    """This says why no model is good enough here, if none is."""

    @property
    def cameras_a_core(self) -> float:
        """Return how many such cameras one core at the shop holds, with the recommendation."""
        assert self.recommended is not None
        choice = self.recommended.choice
        return self.rhythm.cameras_a_core(0.0 if choice.is_sent_up else choice.option.cpu_ms)

    def advice(self) -> str:
        if self.recommended is None:
            return f"There is no recommendation: {self.doubt}."
        alpha, choice, _ = self.recommended
        found, cameras = choice.option.agreement, self.cameras_a_core
        assert found is not None
        holds = f"One core at the shop holds {cameras:.1f} such cameras"
        if cameras < 1:
            holds = f"One such camera needs {1 / cameras:.1f} cores at the shop"
        text = (
            f"{choice}, which alpha {alpha:g} chooses. It agrees by {found.percent:.0f}%. {holds}."
        )
        if self.doubt:
            return f"No model is good enough here: {self.doubt}. The best that there is: {text}"
        if self.min_score < DOUBTED:
            text += (
                f" Ask with min_score {self.min_score:g}: the model gives these objects low "
                "scores, so the usual limit would drop most of them. Expect more false boxes too."
            )
        if found.frames < LEAST_FRAMES:
            text += f" Only {found.frames} frames had an object, so survey more footage."
        return f"Use {text}"


def conclude(
    name: str,
    footage: Footage,
    models: Sequence[Model],
    looks: Looks,
    question: Question,
    is_hurried: bool,
) -> Surveyed:
    """Judge what the models have found. If `is_hurried`, run no more models."""
    findings, stretch = Findings(models, looks), footage.stretch
    tiles = stretch.source.tiles if stretch else None
    chooser = Chooser(findings, footage, question.assumed, tiles)
    asked = question.min_score
    min_score = chooser.min_score() if asked is None else nearest_band(asked)
    options = findings.options(min_score)
    rhythm = Rhythm(stretch.source.fps if stretch else question.fps)
    result = Surveyed(name, findings, min_score, options, rhythm)
    if footage.samples:
        result.true_accuracies = findings.true_accuracies(
            footage.samples, question.classes, min_score
        )
    if (best := chooser.recommend(options)) is None:
        result.doubt = _why_none(findings)
        return result
    if stretch and not is_hurried and findings.large.variant.kind == "detection":
        result.rhythm = rhythm_of(stretch, best[1].option, options, question.classes, min_score)
    for alpha in sorted({*ALPHAS, question.assumed.alpha}):
        if choice := chooser.choose(options, alpha):
            result.by_alpha.append(Outcome(alpha, choice, chooser.bill(choice, result.rhythm)))
    result.recommended = Outcome(*best, chooser.bill(best[1], result.rhythm))
    result.doubt = _why_not_good(findings, best[1].option, options)
    return result


def _why_none(findings: Findings) -> str:
    large, frames = findings.large.variant.name, len(findings.places)
    if findings.evidence.is_blind:
        return f"{large} misses what the other models see, so it cannot judge them"
    if frames < 2:
        return f"{large} has seen too few frames to judge the others"
    if len(findings.evidence.listings) < 2:
        return f"{large} is the only variant, so there is nothing to compare"
    return (
        f"{large} is sure of an object in {findings.evidence.frames} of {frames} frames. Either "
        "nothing is there, or no model in the catalog sees this scene; look at the pictures"
    )


def _why_not_good(findings: Findings, chosen: Option, options: Sequence[Option]) -> str:
    large, evidence = findings.large.variant.name, findings.evidence
    judged = [option for option in options if option.form != findings.reference]
    if evidence.is_blind:
        return _why_none(findings)
    if evidence.certainty.misses_most(evidence.min_score):
        return f"even {large} with tiles doubts most objects, so train a model on such views"
    if not any(map(is_good, judged)):
        return (
            f"only {large} with tiles finds these objects, and nothing confirms it. They are "
            "probably too small, so zoom in, or train a model on such views"
        )
    return "" if is_good(chosen) else "no alpha up to 300 pays for a model that agrees well"
