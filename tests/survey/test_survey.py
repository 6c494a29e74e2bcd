"""`infida survey` on coloured blocks, with a small model that sees only large ones."""

import json
import re
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from PIL import ImageDraw

from infida import Client
from infida.cli import main
from infida.network import load_network
from infida.survey import models
from infida_base.files import sha256_of
from infida_models.vision.decoding import decode
from tests.cameras.blocks import FLOOR, picture, save_blocks_model
from tests.cameras.parts import write_video
from tests.live import Up, until

STEPS = range(60, 540, 20)


def far_person(x):
    image = FLOOR.copy()
    ImageDraw.Draw(image).rectangle((x, 200, x + 9, 209), "red")
    return image


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, family = tmp_path_factory.mktemp("survey"), []
    for name, side, accuracy in ("small", 64, 40), ("large", 640, 60):
        model = save_blocks_model(folder / f"{name}.onnx", side)
        family.append(
            {"name": name, "accuracy": accuracy, "file": model.name, "sha256": sha256_of(model)}
            | {"input": {"size": side, "resize": "letterbox"}, "layout": "end-to-end"}
            | {"labels": "blocks"}
        )
    catalog = {"models": {"blocks": family}, "labels": {"blocks": ["person", "car"]}}
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    write_video(folder / "near.mp4", [picture(person=x) for x in STEPS], fps=5)
    write_video(folder / "far.mp4", [far_person(x + 5) for x in STEPS], fps=5)
    write_video(folder / "still.mp4", [picture(person=200)] * 60, fps=5)
    write_video(folder / "empty.mp4", [picture()] * 5, fps=5)
    return folder


@pytest.fixture
def survey(folder, tmp_path, monkeypatch, capsys):
    def measured(variant, *arguments):
        # The choices must not depend on the speed of the machine.
        inference_ms = {"small": 0.3, "large": 7}[variant.name]
        return replace(measure(variant, *arguments), inference_ms=inference_ms)

    measure = models.measure
    monkeypatch.setattr(models, "measure", measured)
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        words = [str(folder / w) if (folder / w).is_file() else str(w) for w in arguments]
        with pytest.raises(SystemExit) as end:
            main(["survey", f"--catalog={folder}/catalog.yaml", "--frames=12", *words])
        printed = capsys.readouterr()
        assert end.value.code == status, printed.err
        run.notes = printed.err
        return json.loads(printed.out)["sources"] if "--json" in words else printed.out

    return run


def options_of(source):
    return {(row["variant"], row["tiles"] > 0): row for row in source["options"]}


def test_each_source_gets_the_model_that_it_needs_and_a_bad_one_is_named(survey):
    near, gone, far = survey("near.mp4", "gone.mp4", "far.mp4", "--alpha=1", "--json", status=2)
    assert "gone.mp4" in gone["error"] and "error: gone.mp4" in survey.notes
    assert options_of(near)["small", False]["agreement"] > 95
    assert options_of(far)["small", False]["agreement"] < 30
    assert (near["recommendation"]["variant"], near["recommendation"]["tiles"]) == ("small", 0)
    assert far["recommendation"]["variant"] == "large"
    cheap, dear = options_of(near)["small", False], options_of(near)["large", True]
    assert cheap["cpu_ms"] < dear["cpu_ms"]
    assert cheap["cameras_per_core"] > dear["cameras_per_core"]
    assert len(far["pictures"]) == 4 and all(decode(Path(p).read_bytes()) for p in far["pictures"])


def test_frames_that_the_watcher_skips_are_not_counted_or_billed(survey):
    moving, still = survey("near.mp4", "still.mp4", "--memory-mb=0", "--json")
    assert moving["inferred_percent"] == 100 and still["inferred_percent"] < 50
    bills = [source["recommendation"] for source in (moving, still)]
    assert [bill["sent_up_percent"] for bill in bills] == [100, 100]
    assert 0 < bills[1]["uplink_gb_per_month"] < 0.6 * bills[0]["uplink_gb_per_month"]


def test_an_empty_scene_gets_no_recommendation_and_no_file(survey):
    printed = " ".join(survey("empty.mp4", "--out=network.yaml", status=2).split())
    assert "There is no recommendation: large is sure of an object in 0 of 5 frames" in printed
    assert not Path("network.yaml").exists()


def test_with_labels_the_true_ap_stands_beside_agreement(survey, folder):
    Path("door.mp4").write_bytes((folder / "near.mp4").read_bytes())
    for shift, ap in (0, "100"), (50, "0"):
        rows = (f"{n},1,{x - 24 + shift},151,51,151\n" for n, x in enumerate(STEPS, 1))
        Path("door.txt").write_text("".join(rows))
        printed = survey("door.mp4", "--classes=person")
        assert "True AP" in printed and re.search(rf"large +100% ± \d+ +{ap} ", printed), printed


def test_a_folder_needs_no_labels_and_a_cameras_file_keeps_its_crop(survey, folder):
    Path("photos").mkdir()
    for x in STEPS:
        picture(person=x).save(f"photos/{x}.jpg")
    Path("photos/broken.jpg").write_text("no image")
    camera = {"name": "sky", "source": str(folder / "near.mp4"), "crop": [[0, 0], [1, 0.3]]}
    Path("cameras.yaml").write_text(yaml.safe_dump({"cameras": [camera]}))
    photos, sky = survey("photos", "cameras.yaml", "--frames=30", "--json")
    assert photos["frames_with_objects"] == len(STEPS) and "broken.jpg" in survey.notes
    assert (sky["name"], sky["frames_with_objects"]) == ("sky", 0)


def test_ctrl_c_reports_what_has_been_measured(survey, monkeypatch):
    look, seen = models._look, []

    def interrupting(engine, *arguments):
        seen.append(engine.variant.name)
        if seen.count("large") == 8:
            signal.raise_signal(signal.SIGINT)
        return look(engine, *arguments)

    monkeypatch.setattr(models, "_look", interrupting)
    (near,) = survey("near.mp4", "far.mp4", "--frames=24", "--json", status=130)
    assert 2 <= near["frames"] < 24 and "so survey more footage" in near["advice"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--classes=persn"], "the models know no 'persn'; did you mean 'person'"),
        (["--variant=medium"], "medium"),
        (["--out", "near.mp4"], "exists already"),
    ],
)
def test_a_bad_flag_is_named_before_any_work(survey, flags, words):
    survey("near.mp4", *flags, status=2)
    assert words in survey.notes and "Surveying" not in survey.notes


def test_the_file_passes_check_and_has_a_task_for_each_recommendation(survey, capsys):
    survey("near.mp4", "far.mp4", "still.mp4", "--alpha=1", "--classes=person", "--out=a.yaml")
    tasks = load_network("a.yaml").spec.tasks
    assert [task.variants for task in tasks] == [("small", "large"), ("large",)]
    assert "# still.mp4: Use small at the shop" in Path("a.yaml").read_text()
    with pytest.raises(SystemExit) as end:
        main(["check", "a.yaml"])
    assert end.value.code == 0, capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("memory_mb", "node"), [(100, "shop"), (0, "cloud")])
def test_the_network_of_the_file_does_what_was_recommended(survey, tmp_path, memory_mb, node):
    survey("near.mp4", "--alpha=1", f"--memory-mb={memory_mb}", "--out=network.yaml")
    with Up(tmp_path, "network.yaml") as up, Client(up.url) as client:

        def is_as_recommended():
            result = client.infer(picture(person=200))
            return (result.variant, result.tiles, result.node) == ("small", 0, node)

        until(lambda: all(is_as_recommended() for _ in range(20)))
