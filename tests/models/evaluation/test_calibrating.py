import numpy as np
import pytest

from infida_models.catalog import Calibration, Variant
from infida_models.evaluation.calibrating import UNCHANGED, fit_curve, fit_to_labels
from infida_models.evaluation.outcomes import Outcomes, judged_classes, outcomes
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.vision.results import Detection, ImageSize, Prediction
from infida_models.vision.scores import calibrated

GRID = np.linspace(0.01, 0.99, 50)


def test_the_fit_finds_a_known_curve():
    random, truth = np.random.default_rng(0), Calibration(a=0.7, b=1.3, c=-2.5)
    scores = random.beta(0.5, 0.5, 20_000)
    curve = fit_curve(Outcomes(scores, 1.0 * (random.random(20_000) < calibrated(truth, scores))))
    assert calibrated(curve, GRID) == pytest.approx(calibrated(truth, GRID), abs=0.02)


@pytest.mark.parametrize("targets", [GRID < 0.5, GRID > 0.5, GRID > 0, GRID < 0])
def test_the_curve_rises_whatever_the_data_says(targets):
    assert (np.diff(calibrated(fit_curve(Outcomes(GRID, 1.0 * targets)), GRID)) > 0).all()


def test_each_object_makes_one_box_right_and_crowds_and_unlabelled_classes_none_wrong():
    labels = Annotation("cat", (0, 0, 0.2, 0.2)), Annotation("cat", (0.5, 0.5, 0.5, 0.5), True)
    found = [
        Detection("cat", 0.9, (0, 0, 20, 22)),
        Detection("cat", 0.8, (0, 0, 20, 20)),
        Detection("cat", 0.7, (60, 60, 70, 70)),
        Detection("dog", 0.6, (0, 0, 20, 20)),
        Detection("cat", 0.5, (20, 20, 40, 40)),
    ]
    sample = Sample(None, labels)
    classes = judged_classes([sample], ["cat", "dog", "cow"])
    judged = outcomes(sample, Prediction(ImageSize(100, 100), found), classes)
    assert [*zip(judged.scores, judged.targets, strict=True)] == [(0.9, 1), (0.8, 0), (0.5, 0)]


def test_a_fit_that_does_not_help_on_unseen_images_is_not_kept():
    # Two boxes of five are right, as their score says, but each part of the images is all alike.
    answer = Prediction(ImageSize(1, 1), [Detection("person", 0.4, (0, 0, 1, 1))])
    samples = [Sample(None, (Annotation("person"),) * (n % 5 < 2)) for n in range(100)]
    fit = fit_to_labels(Variant(name="a", accuracy=1), samples, [answer] * 100)
    assert fit.before.error == pytest.approx(0) and fit.after.error > 0.3
    assert fit.calibration == UNCHANGED
