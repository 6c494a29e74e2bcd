import json
import shutil
from pathlib import Path

import pytest
from PIL import Image

from infida.cli import main
from infida_base.errors import InputError
from infida_models.catalog import load_catalog
from infida_models.darknet.cfg import parse_cfg
from infida_models.releases import FULL
from infida_models.storage import store as store_module
from infida_models.storage.store import ModelStore
from tests.live import infida
from tests.models.toys import CFG, colour_model, plain, seeded_weights

DARKNET = ("import", "pets.cfg", "pets_best.weights", "pets.names")
COLOURS = ("import", "colours.onnx", "colours.txt", "--pixels", "0-1", "--channels", "rgb")


@pytest.fixture
def models(tmp_path, monkeypatch, capsys):
    """Runs `infida models` in a folder with a user's files. Returns its output, or its error."""
    monkeypatch.chdir(tmp_path)
    Path("pets.cfg").write_text(CFG)
    Path("pets.names").write_text("cat\n[bold]dog\n")
    seeded_weights(parse_cfg(CFG, "cfg"), Path("pets_best.weights"))
    colour_model(Path("colours.onnx"))
    Path("colours.txt").write_text("red\ngreen\nblue\n")
    for image in ("red/red", "green/green", "blue/blue", "blue/red"):
        Path("swatches", image).parent.mkdir(parents=True, exist_ok=True)
        Path("swatches", f"{image}.png").write_bytes(plain(Path(image).name))

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as end:
            main(["models", *map(str, arguments)])
        out, err = capsys.readouterr()
        assert end.value.code == status, err
        if status:
            return err
        return json.loads(out) if "--json" in arguments else out

    return run


def family(name="custom"):
    return {v.name: v for v in load_catalog(Path("catalog.yaml")).families[name]}


def test_darknet_files_become_a_variant_for_each_size(models):
    models(*DARKNET, "--size", "32", "--size", "64x32", "--accuracy", "41.5", "--family", "[red]")
    variants = family("[red]")
    assert {name: v.input.size for name, v in variants.items()} == {
        "pets-32p": (32, 32),
        "pets-64x32": (64, 32),
    }
    assert variants["pets-32p"].class_names == ("cat", "[bold]dog")
    assert models("list", "catalog.yaml").startswith("[red]: detection, 2 classes")
    variants["pets-32p"].own_path.unlink()
    listed = models("list", "catalog.yaml", "--json")["models"]["[red]"]
    assert [(v["accuracy"], v["status"]) for v in listed] == [(41.5, "missing"), (41.5, "ready")]


def test_new_weights_replace_a_variant_only_when_asked(models):
    models(*DARKNET)
    old = family()["pets-32p"]
    with Path("pets_best.weights").open("r+b") as file:
        file.seek(20)
        file.write(bytes(4))
    assert "add --replace" in models(*DARKNET, status=2)
    models(*DARKNET, "--replace")
    assert family()["pets-32p"].key != old.key
    assert old.own_path.is_file(), "a running node may still need it"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (DARKNET[:2], "give a .cfg and its .weights"),
        (DARKNET[:3], "give the 2 class names"),
        ((*DARKNET[:3], "colours.txt"), "2 classes, but there are 3 class names"),
        ((*DARKNET, "--size", "big"), "--size should look like 416"),
        ((*DARKNET, "--size", "64", "--data", "nowhere"), "there is no nowhere"),
        ((*DARKNET, "--size", "64", "--family", ""), "--family"),
        ((*DARKNET, "--size", "64", "--mean", "1,2"), "need 3 numbers"),
        (("import", "missing.onnx"), "cannot read missing.onnx"),
        (("import", "yolov4-tiny"), "must have the same labels"),
        (COLOURS, "give each kind a family of its own"),
        (("profile", "catalog.yaml", "--variant", "pets-32"), "did you mean 'pets-32p'"),
        (("profile", "catalog.yaml", "--plot", "a.doc"), "end the name in .png"),
        (("profile", "catalog.yml"), "no file and no built-in catalog"),
        (("quantize", "catalog.yaml"), "give --data or --images"),
        (("pull", "tinny"), "did you mean 'tiny'"),
        (("pull", "--from", "pets_best.weights"), "is none of the official"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(models, arguments, message):
    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    models(*DARKNET)
    before = files()
    assert message in models(*arguments, status=2)
    assert files() == before


@pytest.mark.slow
@pytest.mark.untimed
def test_a_classifier_is_imported_measured_quantized_and_plotted(models):
    assert "75.0" in models(*COLOURS, "--name", "$x_$", "--data", "swatches", "--threads", 1)
    (row,) = models("quantize", "catalog.yaml", "--images", "swatches", "--threads", 1, "--json")[
        "variants"
    ]
    assert (row["name"], row["accuracy"], row["labelled"]) == ("$x_$-int8", 75, False)
    assert family()["$x_$-int8"].precision == "int8"
    models("profile", "catalog.yaml", "--variant", "$x_$", "--fps-key", "pi", "--plot", "a.png")
    variant = family()["$x_$"]
    assert (variant.accuracy, set(variant.fps)) == (75, {"cpu", "pi"})
    assert variant.memory_mb
    with Image.open("a.png") as plot:
        assert len(plot.getcolors(2**16)) > 10


@pytest.mark.slow
@pytest.mark.untimed
def test_pull_keeps_tiny_when_the_full_weights_are_out_of_reach(models, monkeypatch):
    def unreachable(release, target):
        raise InputError("no route")

    monkeypatch.setattr(store_module, "from_publisher", unreachable)
    assert not ModelStore().weights_path(FULL).exists()
    assert "The tiny variants are ready" in models("pull")
    statuses = {v["name"]: v["status"] for v in models("list", "--json")["models"]["yolov4"]}
    assert statuses == {n: "ready" if "tiny" in n else "not pulled" for n in statuses}
    assert "no route" in models("pull", "full", status=2)


@pytest.mark.slow
@pytest.mark.untimed
def test_a_mixed_family_is_built_from_the_command_line_alone(models, data):
    fastest = [data / "yolo-fastest" / f"yolo-fastest-1.1-xl.{end}" for end in ("cfg", "weights")]
    # OpenCV's figures are for photos that are made square.
    models("import", *fastest, data / "darknet" / "coco.names", "--name", "fastest", "--no-shaped")
    models("import", "yolov4-tiny", "--size", 288, "--name", "tiny", "--no-shaped")
    models("import", data / "onnx" / "yolox_nano.onnx", "--labels", "coco", "--name", "yolox")
    report = models("profile", "catalog.yaml", "--data", data / "coco", "--threads", 1, "--json")
    assert family()["fastest"].accuracy == pytest.approx(43.4, abs=0.5)
    assert family()["tiny"].accuracy == pytest.approx(47.4, abs=0.5)
    assert family()["yolox"].accuracy > 50
    assert report["models"]["custom"][2]["alphas"][1] is None, "the best wins at a high alpha"

    models(
        "quantize", "catalog.yaml", "--variant", "yolox", "--data", data / "coco", "--threads", 1
    )
    assert family()["yolox-int8"].accuracy > family()["yolox"].accuracy - 5


@pytest.mark.slow
@pytest.mark.untimed
def test_deimv2_reaches_its_reference_map(models, data):
    models("import", data / "onnx" / "deimv2_atto.onnx", "--labels=coco", "--data", data / "coco")
    assert family()["deimv2_atto-320p"].accuracy == pytest.approx(39.8, abs=1)


def test_an_accuracy_that_is_far_too_low_names_the_best_settings(models):
    Path("swatches/blue/red.png").unlink()
    Path("swatches/green/green.png").unlink()
    result = infida("models", *COLOURS[:-1], "bgr", "--data=swatches", cwd=Path.cwd())
    assert "an accuracy of 0.0 for colours-16p is so low" in result.stderr
    assert "The best is --pixels 0-1 --channels rgb --resize crop, with 100.0" in result.stderr


@pytest.mark.slow
@pytest.mark.untimed
def test_yolo_text_labels_give_the_same_map_as_coco_json(models, data):
    content = json.loads((data / "coco" / "instances.json").read_text())
    numbers = {category["id"]: n for n, category in enumerate(content["categories"])}
    shutil.copytree(data / "coco" / "images", "val/images", copy_function=shutil.copyfile)
    Path("val/labels").mkdir()
    # YOLO's format cannot mark crowds.
    content["annotations"] = [box for box in content["annotations"] if not box["iscrowd"]]
    for image in content["images"]:
        across, down = image["width"], image["height"]
        lines = [
            f"{numbers[box['category_id']]} {(x + w / 2) / across} {(y + h / 2) / down} "
            f"{w / across} {h / down}\n"
            for box in content["annotations"]
            if box["image_id"] == image["id"]
            for x, y, w, h in [box["bbox"]]
        ]
        Path("val/labels", image["file_name"]).with_suffix(".txt").write_text("".join(lines))
    Path("val/boxes.json").write_text(json.dumps(content))
    files = [data / "yolo-fastest" / f"yolo-fastest-1.1.{end}" for end in ("cfg", "weights")]
    for name, labelled in (("text", "val"), ("json", "val/boxes.json")):
        models("import", *files, "--labels", "coco", "--name", name, "--data", labelled)
    assert family()["text"].accuracy == pytest.approx(family()["json"].accuracy, abs=0.05)
    assert family()["text"].accuracy > 20
