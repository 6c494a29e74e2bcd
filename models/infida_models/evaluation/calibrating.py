"""Fitting a calibration, and testing it on images that the fit did not see.

The curve is beta calibration: a logistic regression on ln s and ln(1 − s). With labels, it is
fitted to whether each answer is right. Without them, the variant's k-th best score in all the
images is fitted to another variant's k-th best, so that a threshold lets as many answers through.

The images are dealt into five parts, and each part is scored by a fit on the other four. The
calibration that is kept is fitted on all five.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from infida_base.errors import InputError
from infida_models.catalog import Calibration, Variant
from infida_models.evaluation.outcomes import Outcomes, judged_classes, outcomes
from infida_models.evaluation.samples import Sample
from infida_models.vision.results import Prediction
from infida_models.vision.scores import Scores, calibrated, terms

FEWEST_IMAGES = 20
FEWEST_ANSWERS = 30
UNCHANGED = Calibration(a=1, b=1, c=0)
_PARTS = 5
_BINS = 10
# Most boxes score near 0 on any scale. They would hide the error in those that clients get.
_LEAST_COUNTED = 0.1
# Flatter curves would round different scores to the same four places.
_LOWEST = np.array([0.1, 0, -np.inf])
# A weak pull towards `UNCHANGED` keeps the fit finite where the scores tell right from wrong fully.
_PULL = 0.5


class TooLittleData(InputError):
    """The images are too few for a calibration, or the variant finds too little in them."""


@dataclass(frozen=True)
class Reliability:
    """This groups answers into bins of similar score, without empty bins and very low scores."""

    scores: Scores
    targets: Scores
    counts: Scores

    @classmethod
    def of(cls, scores: Scores, targets: Scores) -> "Reliability":
        counted = scores >= _LEAST_COUNTED
        scores = scores[counted]
        targets = targets[counted]
        bins = np.minimum(scores * _BINS, _BINS - 1).astype(int)
        counts = np.bincount(bins).astype(np.float64)
        used = counts > 0
        mean_scores = np.bincount(bins, scores)[used] / counts[used]
        mean_targets = np.bincount(bins, targets)[used] / counts[used]
        return cls(mean_scores, mean_targets, counts[used])

    @property
    def error(self) -> float:
        """Return the expected calibration error: the mean gap between a bin's score and target."""
        return float(abs(self.scores - self.targets) @ self.counts / max(self.counts.sum(), 1))


@dataclass(frozen=True)
class Fit:
    calibration: Calibration
    images: int
    before: Reliability
    after: Reliability
    """This is the reliability of the fitted curve, on images that the fit did not see."""

    @property
    def helps(self) -> bool:
        return self.after.error < self.before.error


def fit_to_labels(
    variant: Variant, samples: Sequence[Sample], answers: Sequence[Prediction]
) -> Fit:
    """Fit a calibration to whether each answer is right.

    `answers` must have the model's own scores. Raise TooLittleData if the images or the right
    answers are too few.
    """
    classes = judged_classes(samples, variant.reported_names)
    each = [outcomes(*pair, classes) for pair in zip(samples, answers, strict=True)]
    right = int(sum(image.targets.sum() for image in each))
    _require(variant.name, len(each), right, "right answers")
    return _tested(lambda images: Outcomes.joined([each[n] for n in images]), len(each))


def fit_to_variant(
    variant: Variant,
    answers: Sequence[Prediction],
    reference: Variant,
    its_answers: Sequence[Prediction],
) -> Fit:
    """Fit a calibration that makes the variant's scores match those of `reference`.

    Both lists of answers must have their model's own scores, for the same images. Raise
    TooLittleData if the images or the answers are too few.
    """

    def by_rank(images: Sequence[int]) -> Outcomes:
        own = _best_first([answers[n] for n in images])
        wanted = calibrated(reference.calibration, _best_first([its_answers[n] for n in images]))
        return Outcomes(own, np.pad(wanted, (0, len(own)))[: len(own)])

    clear = int((by_rank(range(len(answers))).targets >= _LEAST_COUNTED).sum())
    _require(
        variant.name, len(answers), clear, f"answers to compare with those of {reference.name}"
    )
    fit = _tested(by_rank, len(answers))
    matched = fit.calibration.model_copy(update={"matched_to": reference.name})
    return replace(fit, calibration=matched)


def _best_first(answers: Sequence[Prediction]) -> Scores:
    scores = [each.score for answer in answers for each in answer.classes or answer.detections]
    return np.array(sorted(scores, reverse=True), np.float64)


def _require(name: str, images: int, answers: int, what: str) -> None:
    if images < FEWEST_IMAGES or answers < FEWEST_ANSWERS:
        raise TooLittleData(
            f"too little data to calibrate {name}: it has {answers} {what} in {images} images, and "
            f"needs at least {FEWEST_ANSWERS} in {FEWEST_IMAGES} images or more"
        )


def _tested(outcomes_in: Callable[[Sequence[int]], Outcomes], count: int) -> Fit:
    unseen = []
    chances = []
    for part in range(_PARTS):
        curve = fit_curve(outcomes_in([n for n in range(count) if n % _PARTS != part]))
        unseen.append(outcomes_in(range(part, count, _PARTS)))
        chances.append(calibrated(curve, unseen[-1].scores))
    tests = Outcomes.joined(unseen)
    after = np.concatenate(chances)
    errors = (Reliability.of(scores, tests.targets) for scores in (tests.scores, after))
    fit = Fit(fit_curve(outcomes_in(range(count))), count, *errors)
    return fit if fit.helps else replace(fit, calibration=UNCHANGED)


def fit_curve(seen: Outcomes) -> Calibration:
    """Return the most likely curve among those that rise everywhere."""
    x = terms(seen.scores)
    start = np.array([UNCHANGED.a, UNCHANGED.b, UNCHANGED.c])

    def loss(weights: Scores) -> float:
        log_odds = x @ weights
        misfit = np.logaddexp(0, log_odds).sum() - seen.targets @ log_odds
        return float(misfit + _PULL / 2 * ((weights - start) ** 2).sum())

    def best_with(free: list[int]) -> Scores:
        """Fit the `free` weights by Newton's method. The others stay at their lowest values."""
        weights = _LOWEST.copy()
        weights[free] = start[free]
        for _ in range(50):
            chances = (1 + np.tanh(x @ weights / 2)) / 2
            slope = x.T @ (chances - seen.targets) + _PULL * (weights - start)
            bend = (x.T * chances * (1 - chances)) @ x + _PULL * np.eye(3)
            step = np.zeros(3)
            step[free] = np.linalg.solve(bend[np.ix_(free, free)], slope[free])
            while abs(step).max() > 1e-6 and loss(weights - step) > loss(weights):
                step /= 2
            weights -= step
            if abs(step).max() <= 1e-6:
                break
        return weights

    fits = map(best_with, ([0, 1, 2], [0, 2], [1, 2], [2]))
    a, b, c = min((each for each in fits if (each >= _LOWEST).all()), key=loss).round(3).tolist()
    return Calibration(a=a, b=b, c=c)
