"""A classifier that is right for three images of four, and far too sure of each."""

import json
from pathlib import Path

import pytest
from PIL import Image

from infida.cli import main
from infida_base.files import sha256_of
from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.runtime.devices import CPU
from infida_models.runtime.engine import Engine
from infida_models.vision.results import Wanted
from tests.models.toys import colour_model, plain

COLOURS = ("red", "green", "blue")
CALIBRATE = ("models", "calibrate", "catalog.yaml", "--device=cpu")
NETWORK = """
catalog: {catalog}
nodes: [{{name: only}}]
tasks: [{{name: things, models: {family}, repository: only}}]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    digest = sha256_of(colour_model(Path("colours.onnx")))
    entry = f"file: colours.onnx, sha256: {digest}, layout: logits, labels: colours"
    Path("catalog.yaml").write_text(
        "models:\n  colours:\n"
        f"    - {{name: sure, accuracy: 70, {entry}, input: {{size: 16}}}}  # Mine.\n"
        f"    - {{name: shy, accuracy: 75, {entry}, input: {{size: 16, std: [5, 5, 5]}}}}\n"
        "labels: {colours: [red, green, blue]}\n"
    )
    for n in range(60):
        path = Path("swatches", COLOURS[(n + (n % 4 == 0)) % 3], f"{n:02}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(plain(tuple((200 + n // 4) * (n % 3 == k) for k in range(3))))

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as end:
            main([*arguments])
        out, err = capsys.readouterr()
        assert end.value.code == status, err
        return json.loads(out) if "--json" in arguments else out + err

    return run


def variant(name):
    families = load_catalog(Path("catalog.yaml")).families.values()
    return next(each for family in families for each in family if each.name == name)


def score(name):
    engine = Engine(variant(name), variant(name).own_path, CPU)
    return engine.predict(plain((207, 0, 0)), Wanted(0)).classes[0].score


def warnings_of_check(run, catalog="catalog.yaml", family="colours"):
    Path("network.yaml").write_text(NETWORK.format(catalog=catalog, family=family))
    return [line for line in run("check", "network.yaml").splitlines() if "one scale" in line]


@pytest.fixture(autouse=True)
def nothing_measured(monkeypatch):
    monkeypatch.setattr("infida.cli.check._site", lambda network, name: "unknown")


def test_labels_make_a_score_the_chance_of_being_right(run):
    key = variant("sure").key
    assert score("sure") > 0.99
    (warning,) = warnings_of_check(run)
    assert "task 'things'" in warning and "no calibration for sure, shy" in warning
    sure, _ = run(*CALIBRATE, "--data=swatches", "--plot=a.png", "--json")["models"]["colours"]
    assert sure["error_before"] > 0.15 and sure["error_after"] < 0.05
    assert [score("sure"), score("shy")] == pytest.approx([0.75, 0.75], abs=0.04)
    assert variant("sure").key == key and "# Mine." in Path("catalog.yaml").read_text()
    assert not warnings_of_check(run)
    with Image.open("a.png") as plot:
        assert plot.width > 1.5 * plot.height, "a panel for each variant"
    again, _ = run(*CALIBRATE, "--data=swatches", "--json")["models"]["colours"]
    assert again == sure, "a fit starts from the model's own scores"


def test_without_labels_a_variant_takes_anothers_scale(run):
    assert "distance from the scores of shy" in run(*CALIBRATE, "--images=swatches")
    assert score("sure") == pytest.approx(score("shy"), abs=0.02)
    assert variant("shy").calibration is None and not warnings_of_check(run)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "give labelled images with --data"),
        (
            ("--data=few",),
            "too little data to calibrate sure: it has 20 right answers in 20 images",
        ),
        (("--images=few",), "too little data"),
        (("--data=swatches", "--match=shy"), "drop either it or --data"),
        (("--images=swatches", "--match=shi"), "did you mean 'shy'"),
        (("--images=swatches", "--variant=shy"), "no other variant"),
        (("--data=swatches", "--plot=a.doc"), "end the name in .png"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(run, arguments, message):
    Path("few").mkdir()
    Path("few/red").symlink_to("../swatches/red")
    if "--images=few" in arguments:
        next(Path("few/red").iterdir()).unlink()
    before = Path("catalog.yaml").read_text()
    assert message in run(*CALIBRATE, *arguments, status=2)
    assert Path("catalog.yaml").read_text() == before


@pytest.mark.slow
@pytest.mark.untimed
def test_import_and_quantize_calibrate_with_data(run):
    Path("a.txt").write_text("\n".join(COLOURS))
    flags = ("--pixels=0-1", "--channels=rgb", "--name=new", "--data=swatches", "--json")
    (row,) = run("models", "import", "colours.onnx", "a.txt", *flags)["measured"]
    assert row["error_after"] < row["error_before"] and row["accuracy"] == 75
    said = run("models", "quantize", "catalog.yaml", "--variant=sure", "--data=swatches")
    assert "calibration error" in said and "no calibration for sure, shy" in said
    assert [score("new"), score("sure-int8")] == pytest.approx([0.75, 0.75], abs=0.04)
    run("models", "quantize", "catalog.yaml", "--variant=new", "--images=swatches")
    assert variant("new-int8").calibration == variant("new").calibration


def test_built_in_detr_is_calibrated_but_not_in_a_users_existing_catalog(run):
    assert not warnings_of_check(run, "coco", "coco")
    for each in load_catalog(built_in_catalogs()["coco"]).families["coco"]:
        assert bool(each.calibration) == each.name.startswith("detr")
    Path("catalog.yaml").write_text(
        "models:\n  custom:\n"
        "    - {name: tiny, accuracy: 38, built_in: yolov4-tiny, input: {size: 416}}\n"
        "    - {name: old, accuracy: 51, built_in: detr-resnet-50, input: {size: 416}}\n"
    )
    run("models", "import", "detr-resnet-50", "--size=608", "--name=new")
    assert variant("new").calibration and not variant("old").calibration
    assert "no calibration for old." in warnings_of_check(run, family="custom")[0]


@pytest.mark.slow
@pytest.mark.untimed
def test_detr_is_fitted_as_the_built_in_catalog_has_it(run, data):
    flags = ("coco", "--variant=detr-320p", f"--data={data / 'coco-200'}", "--json")
    (row,) = run("models", "calibrate", *flags)["models"]["coco"]
    (listed,) = (v for v in run("models", "list", "coco", "--json")["models"]["coco"]
                 if v["name"] == "detr-320p")  # fmt: skip
    assert row["calibration"] == pytest.approx(listed["calibration"], abs=0.05)
    assert row["error_after"] < row["error_before"] / 4
