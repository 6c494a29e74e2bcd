"""`--save-frames` and the watcher's full frames, with a real node and two toy models."""

import asyncio
import io
import json

import pytest
from PIL import Image

from infida.node.audits.judging import Seen
from infida.node.audits.saving import FrameFolder
from infida_base.files import sha256_of
from infida_models.catalog import Variant, load_catalog
from infida_models.evaluation.datasets import read_dataset
from infida_models.vision.results import ClassScore, ImageSize, Prediction
from tests.cameras.blocks import SIDE, picture, save_blocks_model
from tests.cameras.parts import write_video
from tests.live import Cluster, infida, real_pair, until

pytestmark = pytest.mark.slow


def cluster(folder, *flags, audit=1, edge="swapped"):
    """The variant `swapped` takes people for cars, and `same` agrees with the reference."""
    model = save_blocks_model(folder / "blocks.onnx")
    spec = {"size": SIDE, "resize": "letterbox"}
    keys = {"file": model.name, "sha256": sha256_of(model), "layout": "end-to-end"}
    family = [
        {"name": "good", "accuracy": 60, "input": spec},
        {"name": "same", "accuracy": 50, "input": spec},
        {"name": "swapped", "accuracy": 40, "input": spec | {"channels": "bgr"}},
    ]
    catalog = {"models": {"yolov4": [each | keys | {"labels": "blocks"} for each in family]}}
    catalog["labels"] = {"blocks": ["person", "car"]}
    network = real_pair(["good", edge], catalog="catalog.yaml", memory_mb=100, alpha=0.01)
    network["tasks"][0]["audit"] = audit
    return Cluster(folder, network, *flags, catalog=catalog, holds={"edge": [f"objects/{edge}"]})


def encoded(image, kind="JPEG"):
    image.save(buffer := io.BytesIO(), kind)
    return buffer.getvalue()


def audit(running, images, **parameters):
    for image in images:
        before = running.metric("edge", "infida_audits_total")
        assert running.infer("edge", image, **parameters).is_success
        until(lambda before=before: running.metric("edge", "infida_audits_total") > before)


def test_frames_with_a_disagreement_become_a_data_set(tmp_path, capsys):
    folder = tmp_path / "frames"
    with cluster(tmp_path, f"--save-frames={folder}") as running:
        people = [encoded(picture(person=x)) for x in range(100, 580, 40)]
        audit(running, [*people, people[0], encoded(picture())], source="../../<door>")
        checked = infida("status", "--check", f"--url={running.url('cloud')}")
    assert "answers for 'objects' from '../../<door>' are poor" in checked.stdout
    assert checked.returncode == 1
    family = load_catalog(tmp_path / "catalog.yaml").families["yolov4"]
    capsys.readouterr()
    samples = read_dataset(folder, family)
    assert "12 of the 12 images are marked as model-labelled" in capsys.readouterr().err
    assert sorted(sample.image.read_bytes() for sample in samples) == sorted(people)
    assert {sample.image.parent for sample in samples} == {folder / "objects"}
    middles = sorted(640 * (box.box[0] + box.box[2] / 2) for s in samples for box in s.annotations)
    assert middles == pytest.approx([*range(100, 580, 40)], abs=5)
    assert {box.label for sample in samples for box in sample.annotations} == {"person"}


def test_frames_on_which_the_models_agree_are_not_saved(tmp_path):
    with cluster(tmp_path, f"--save-frames={tmp_path / 'frames'}", edge="same") as running:
        audit(running, [encoded(picture(person=x)) for x in (100, 300)])
        assert running.metric("edge", 'infida_audits_total{node="edge",outcome="compared"') == 2
    assert not [*(tmp_path / "frames").iterdir()]


def test_a_full_folder_keeps_its_frames_and_takes_more_when_they_are_moved(tmp_path):
    folder = tmp_path / "frames"
    # Each of these has 0.66 MB.
    images = [encoded(picture(person=x), "BMP") for x in (100, 200, 300)]
    with cluster(tmp_path, f"--save-frames={folder}", "--save-frames-mb=1") as running:
        audit(running, images[:2])
        assert [path.read_bytes() for path in folder.rglob("*.bmp")] == images[:1]
        assert "is full; move its frames" in running.status("edge")["problems"][0]
        (folder / "objects").rename(tmp_path / "moved")
        audit(running, images[2:])
        assert [path.read_bytes() for path in folder.rglob("*.bmp")] == images[2:]
        assert running.status("edge")["problems"] == []


def test_a_classifiers_frames_are_saved_by_class_only_if_one_model_is_sure(tmp_path, capsys):
    def says(label, score):
        return Prediction(ImageSize(1, 1), [], [ClassScore(label, score)])

    folder, label = FrameFolder(tmp_path, 1), "jack-o'-lantern"
    for x, score in (100, 0.12), (200, 0.9):
        seen = Seen("large", {"large": says(label, score), "small": says("cat", 0.11)})
        image = encoded(picture(person=x))
        asyncio.run(folder.offer("things", "\U0001d400" * 60, image, seen, "small"))
    assert folder.problems() == []
    spec = {"name": "a", "accuracy": 1, "layout": "logits"}
    (sample,) = read_dataset(
        tmp_path / "things", [Variant(**spec).placed(tmp_path, (label, "cat"))]
    )
    assert (sample.image.read_bytes(), sample.annotations[0].label) == (image, label)
    assert "marked as model-labelled" in capsys.readouterr().err


def test_a_folder_that_cannot_be_made_stops_the_node_at_its_start(tmp_path):
    (tmp_path / "file").touch()
    result = infida("node", "paper-2", "cloud", f"--save-frames={tmp_path / 'file' / 'frames'}")
    assert result.returncode == 2 and "--save-frames cannot use" in result.stderr


def test_the_watcher_names_its_camera_and_sends_a_full_frame_for_an_audit(tmp_path):
    folder = tmp_path / "frames"
    video = write_video(tmp_path / "hall.mp4", [picture(person=60 + 8 * n) for n in range(60)])
    with cluster(tmp_path, f"--save-frames={folder}") as running:
        result = infida("watch", "--json", video, f"--url={running.url('edge')}")
        assert len([json.loads(line) for line in result.stdout.splitlines()]) == 30
        (source,) = running.get("edge", "/allocation").json()["sources"]
        assert source["source"] == "hall.mp4"
        until(lambda: len([*folder.rglob("*.jpg")]) >= 10)
    assert len(saved := [*folder.rglob("*.jpg")]) <= source["requests"] / 2
    assert {Image.open(io.BytesIO(path.read_bytes())).size for path in saved} == {(640, 360)}
