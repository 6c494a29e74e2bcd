import json

import pytest

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.evaluation.datasets import read_dataset
from tests.models.toys import plain

DETECTOR = Variant(name="pets", accuracy=1).placed(None, ("cat", "Big dog"))
IMAGE = plain("red", (200, 100))
LINE = "1 0.5 0.5 0.5 0.2\n"


def coco(**changes):
    content = {
        "images": [{"id": 0, "file_name": "a.png"}],
        "annotations": [{"image_id": 0, "category_id": 7, "bbox": [50, 40, 100, 20]}],
        "categories": [{"id": 7, "name": "big_dog"}],
    }
    return json.dumps(content | changes)


def read(folder, files, data="", variant=DETECTOR):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_dataset(folder / data, [variant])


@pytest.mark.parametrize(
    ("files", "data"),
    [
        ({"a.png": IMAGE, "a.txt": LINE, "._a.png": b"junk"}, ""),
        ({"a.PNG": IMAGE, "a.txt": f"\r\n{LINE}\r\n".replace(" ", "\t").encode("utf-16")}, ""),
        ({"images/val/a.png": IMAGE, "labels/val/a.txt": LINE, "notes.json": "{}"}, ""),
        ({"images/val/a.png": IMAGE, "labels/val/a.txt": LINE}, "images/val"),
        ({"a.png": IMAGE, "a.txt": "0" + LINE[1:], "classes.txt": "big dog\ncat\n"}, ""),
        (
            {"val/images/a.png": IMAGE, "val/labels/a.txt": "0" + LINE[1:]}
            | {"data.yaml": "names: [big dog, cat]"},
            "val",
        ),
        (
            {"val/images/a.png": IMAGE, "val/labels/a.txt": "0" + LINE[1:], "train/b.png": IMAGE}
            | {"pets.yaml": "val: ../val/images\nnames: [big dog, cat]"},
            "pets.yaml",
        ),
        ({"a.png": IMAGE, "a.txt": "1 .25 .4 .75 .4 .5 .6"}, ""),
        ({"data/a.png": IMAGE, "data/a.txt": LINE, "data/val.txt": "data\\a.png"}, "data/val.txt"),
        ({"a.png": IMAGE, "labels.json": "\ufeff" + coco()}, ""),
        ({"val/a.png": IMAGE, "annotations/instances_val.json": coco()}, ""),
    ],
)
def test_each_layout_gives_the_same_sample(tmp_path, files, data):
    (sample,) = read(tmp_path, files, data)
    (annotation,) = sample.annotations
    assert sample.image.read_bytes() == IMAGE
    assert (annotation.label, annotation.box) == ("Big dog", pytest.approx((0.25, 0.4, 0.5, 0.2)))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "has no labels"),
        ({"a.txt": LINE + "1 50 50 20 20"}, "a.txt, line 2: .*not pixels"),
        ({"a.txt": "2 0.5 0.5 0.1 0.1"}, "from 0 to 1 "),
        ({"a.txt": "1 0,5 0,5 0,1 0,1"}, "decimal points"),
        ({"a.txt": "1 0.5 0.5 0.1 0.1 0.9"}, "expected 'class x y width height'"),
        ({"a.json": "{"}, "not a COCO annotation file"),
        ({"a.json": coco(), "b.json": coco()}, "2 JSON files"),
        ({"a.json": coco(categories=[])}, "one of those is not listed"),
        ({"a.json": coco(categories=[{"id": 7, "name": "fox"}])}, "labels fox, but 'pets' knows"),
        ({"a.json": coco(images=[{"id": 0, "file_name": "b.png"}])}, "cannot find b.png"),
    ],
)
def test_faults_are_named(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, files | {"a.png": IMAGE})


def test_a_classifiers_folders_are_its_labels_and_strangers_are_named(tmp_path, capsys):
    classifier = DETECTOR.model_copy(update={"layout": "logits"})
    (sample,) = read(tmp_path, {"CAT/a.png": IMAGE, "fox/b.png": IMAGE}, variant=classifier)
    assert [annotation.label for annotation in sample.annotations] == ["cat"]
    assert "fox" in capsys.readouterr().err
