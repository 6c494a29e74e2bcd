"""Real models from Hugging Face, through the real exporter, against their own processors."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from infida_models.authoring.hub.exporter import _environment as exporter_python
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.evaluation.accuracy import accuracy
from infida_models.evaluation.datasets import read_dataset
from infida_models.runtime.devices import open_device
from infida_models.runtime.engine import Engine
from infida_models.vision.results import Wanted
from tests.live import infida

pytestmark = [pytest.mark.slow, pytest.mark.untimed, pytest.mark.timeout(1200)]

CPU = open_device("cpu", 2)


def exported(name, folder):
    result = infida("models", "import", f"hf:{name}", "--export", cwd=folder, timeout=1000)
    assert result.returncode == 0, result.stderr
    (variant,) = load_catalog(folder / "catalog.yaml").families["custom"]
    assert (variant.source, len(variant.revision), variant.licence) == (
        f"hf:{name}",
        40,
        "apache-2.0",
    )
    return variant


def reference(name, photos, home):
    command = [home / "exporter/bin/python", "-I", Path(__file__).with_name("reference_scores.py")]
    return json.loads(subprocess.check_output([*command, name, *photos]))


def answers(variant, photos, min_score):
    engine = Engine(variant, variant.own_path, CPU)
    for photo in photos:
        yield engine.predict(photo.read_bytes(), Wanted(min_score))


@pytest.mark.parametrize(
    "name", ["microsoft/resnet-50", "google/vit-base-patch16-224", "timm/resnet18.a1_in1k"]
)
def test_a_classifier_scores_as_with_its_own_processor(name, tmp_path, data, infida_home):
    photos = [*data.glob("photos/*.jpg"), *data.glob("onnx/*.png")]
    photos += sorted(data.glob("coco/images/*.jpg"))[:6]
    variant = exported(name, tmp_path)
    assert variant.class_names[281] == "tabby, tabby cat"
    expected = reference(name, photos, infida_home)
    for ours, theirs in zip(answers(variant, photos, 0), expected, strict=True):
        assert ours.classes[0].label == variant.class_names[np.argmax(theirs)]
        scores = [each.score for each in ours.classes]
        assert scores == pytest.approx(sorted(theirs, reverse=True)[:5], abs=0.02)


@pytest.fixture(scope="module")
def detr(tmp_path_factory):
    return exported("facebook/detr-resnet-50", tmp_path_factory.mktemp("detr"))


def test_detr_finds_what_its_own_processor_does(detr, data, infida_home):
    photos = sorted(data.glob("photos/*.jpg"))
    expected = reference("facebook/detr-resnet-50", photos, infida_home)
    for ours, theirs in zip(answers(detr, photos, 0.5), expected, strict=True):
        assert [d.label for d in ours.detections] == [detr.class_names[row[1]] for row in theirs]
        for found, (score, _, box) in zip(ours.detections, theirs, strict=True):
            assert found.score == pytest.approx(score, abs=0.02)
            assert found.box == pytest.approx(np.maximum(box, 0), abs=2)


def test_our_own_build_of_detr_gives_the_exporters_outputs(detr, store, data):
    family = load_catalog(built_in_catalogs()["coco"]).families["coco"]
    built = next(variant for variant in family if variant.name == "detr-320p")
    ours = Engine(built, store.ensure(built), CPU)
    theirs = Engine(detr.model_copy(update={"input": built.framing}), detr.own_path, CPU)
    (image,) = ours.prepare((data / "photos/dog.jpg").read_bytes())
    for left, right in zip(ours.run([image])[0], theirs.run([image])[0], strict=True):
        np.testing.assert_allclose(left, right, atol=5e-3)
    samples = read_dataset(data / "coco", [built])
    assert accuracy(built, store.ensure(built), CPU, samples) == pytest.approx(46.1, abs=1)


@pytest.mark.parametrize("kind", ["d-fine", "rt-detr-v2"])
def test_todays_detectors_give_the_boxes_of_their_own_processor(kind, tmp_path, data, infida_home):
    photo, script = data / "photos/dog.jpg", Path(__file__).with_name("random_detectors.py")
    command = [exporter_python(), "-I", script, kind, tmp_path / kind, photo]
    expected = json.loads(subprocess.check_output(command))
    result = infida("models", "import", kind, "--export", "--accuracy=1", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    (variant,) = load_catalog(tmp_path / "catalog.yaml").families["custom"]
    (ours,) = answers(variant, [photo], 0)
    assert len({round(score, 3) for score, _, _ in expected}) > 5
    for score, label, box in expected[:5]:
        inside = np.clip(box, 0, (ours.image.width, ours.image.height) * 2)
        alike = (d for d in ours.detections if d.box == pytest.approx(inside, abs=2))
        assert (label, pytest.approx(score, abs=0.02)) in [(d.label, d.score) for d in alike]
