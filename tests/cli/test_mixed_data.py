"""A catalog records what each accuracy was measured on, and no command mixes figures silently."""

import json
from pathlib import Path

import pytest
import yaml
from PIL import Image

from infida.cli import main
from infida.network import load_network
from infida.network.parts import Parts
from infida.network.reach import Reach
from infida_models.catalog import load_catalog
from tests.live import real_pair
from tests.models.toys import colour_model, plain

IMPORT = ("models", "import", "colours.onnx", "colours.txt", "--pixels=0-1", "--channels=rgb")


@pytest.fixture
def told(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with a user's files, and returns its notes and warnings."""
    monkeypatch.chdir(tmp_path)
    colour_model(Path("colours.onnx"))
    Path("colours.txt").write_text("red\ngreen\nblue\n")
    for colour in ("red", "green", "blue"):
        Path("swatches", colour).mkdir(parents=True)
        Path("swatches", colour, "1.png").write_bytes(plain(colour))

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as end:
            main([*map(str, arguments)])
        notes = capsys.readouterr().err
        assert end.value.code == status, notes
        return " ".join(notes.split())

    return run


def write_network(family, variants, catalog="catalog.yaml"):
    network = real_pair(variants, catalog=catalog)
    network["tasks"][0]["models"] = family
    Path("network.yaml").write_text(yaml.safe_dump(network))


def test_the_import_and_check_warn_until_all_are_measured_on_the_same_data(told):
    assert "mixes" not in told(*IMPORT, "--name=a", "--accuracy=57", "--measured-on=ImageNet")
    warning = "mixes accuracies from different data: a on ImageNet; b on swatches (3 images, "
    assert warning in told(*IMPORT, "--name=b", "--data=swatches")
    write_network("custom", ["a", "b"])
    assert f"task 'objects' {warning}" in told("check", "network.yaml")
    write_network("custom", ["b"])
    assert "mixes" not in told("check", "network.yaml")
    # The same data still counts as the same when it lies elsewhere.
    Path("elsewhere").mkdir()
    Path("swatches").rename("elsewhere/swatches")
    profile = "models", "profile", "catalog.yaml", "--data=elsewhere/swatches"
    assert "mixes" not in told(*profile, "--variant=a")


def test_a_figure_of_unknown_origin_is_not_taken_for_a_measured_one(told):
    told(*IMPORT, "--name=a", "--accuracy=57")
    assert "mixes" not in told(*IMPORT, "--name=b", "--accuracy=50")
    assert "a, b on data that is not recorded" in told(*IMPORT, "--name=c", "--data=swatches")
    assert "give that too" in told(*IMPORT, "--name=d", "--measured-on=COCO", status=2)


def small_cars():
    Path("cars").mkdir()
    Image.new("RGB", (640, 480), "grey").save("cars/1.jpg")
    boxes = [{"id": 1, "image_id": 1, "category_id": 1, "bbox": [50, 50, 20, 10]}]
    images = [{"id": 1, "file_name": "1.jpg", "width": 640, "height": 480}]
    content = {"images": images, "annotations": boxes, "categories": [{"id": 1, "name": "car"}]}
    Path("cars/instances.json").write_text(json.dumps(content))


def test_a_saved_copy_says_which_figures_are_still_cocos_and_small_objects_are_named(told):
    small_cars()
    variants = "--variant=tiny-288p", "--variant=tiny-416p"
    notes = told("models", "profile", "yolov4", *variants, "--data=cars", "--save-as=own.yaml")
    assert "the objects are too small for tiny-416p, tiny-288p" in notes
    assert "order of the class names" not in notes
    assert "on COCO; tiny-416p, tiny-288p on cars (1 images" in notes
    by_name = {v.name: v.measured_on for v in load_catalog(Path("own.yaml")).families["yolov4"]}
    assert by_name["608p"] == "COCO" and by_name["tiny-288p"].startswith("cars")
    assert "on MS COCO" not in Path("own.yaml").read_text()


def test_a_follower_of_an_earlier_release_never_gets_the_key(told):
    write_network("yolov4", ["tiny-416p"], catalog="yolov4")
    part = Parts(Reach(load_network("network.yaml")), "cloud", None).of("edge")
    assert "tiny-416p" in str(part.catalog) and "measured_on" not in str(part.catalog)


def test_no_file_hides_a_built_in_catalog_silently(told):
    assert "Name a file such as coco.yaml" in told(*IMPORT, "--catalog=coco", status=2)
    assert not Path("coco").exists()
    told(*IMPORT, "--name=a", "--accuracy=57")
    Path("catalog.yaml").rename("coco")
    write_network("custom", ["a"], catalog="coco")
    assert "hides the built-in catalog" in told("check", "network.yaml")
    assert "hides the built-in catalog" in told("models", "list", "coco")


def test_the_choices_for_an_unknown_class_are_all_classes(told):
    network = real_pair(["detr-640p"], catalog="coco")
    network["tasks"][0] |= {"models": "coco", "classes": ["zzz"]}
    Path("network.yaml").write_text(yaml.safe_dump(network))
    error = told("check", "network.yaml", status=2)
    assert "person" in error and "background" not in error and "N/A" not in error
