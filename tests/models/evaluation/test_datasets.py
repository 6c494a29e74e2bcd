import json

import pytest

from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.evaluation.datasets import read_dataset
from tests.models.toys import plain

DETECTOR = Variant(name="pets", accuracy=1).placed(None, ("cat", "Big dog"))
IMAGE = plain("red", (200, 100))
LINE = "1 0.5 0.5 0.5 0.2\n"
# The same box, in a data set that numbers its classes differently from the model.
OWN_LINE, OWN_NAMES = "0" + LINE[1:], "big dog\ncat\n"
VOC = (
    "<annotation><filename>old.jpg</filename><size><width>200</width><height>100</height></size>"
    "<object><name>big_dog</name><part><name>cat</name></part><bndbox><xmin>50</xmin>"
    "<ymin>40</ymin><xmax>150.0</xmax><ymax>60</ymax></bndbox></object></annotation>"
)
OTHER = plain("blue")


def split(name, image=OTHER):
    names = {f"{name}/_darknet.labels": OWN_NAMES}
    return names | {f"{name}/a_png.rf.1.png": image, f"{name}/a_png.rf.1.txt": OWN_LINE}


def darknet(prefix):
    return {
        "obj.data": f"classes = 2\ntrain = {prefix}train.txt\nvalid = {prefix}test.txt\n"
        f"names = {prefix}obj.names\nbackup = backup/\n",
        "obj.names": OWN_NAMES,
        "train.txt": f"{prefix}obj/b.png\n",
        "test.txt": f"{prefix}obj/a.png\r\n",
    } | {"obj/a.png": IMAGE, "obj/a.txt": OWN_LINE, "obj/b.png": OTHER, "obj/b.txt": ""}


CVAT = {
    "obj.data": "classes = 2\ntrain = data/train.txt\nnames = data/obj.names\n",
    "obj.names": OWN_NAMES,
    "train.txt": "data/obj_train_data/a.png\n",
    "obj_train_data/a.png": IMAGE,
    "obj_train_data/a.txt": OWN_LINE,
}
LABEL_STUDIO = {
    "images/a.png": IMAGE,
    "labels/a.txt": OWN_LINE,
    "classes.txt": OWN_NAMES,
    "notes.json": '{"categories": [{"id": 0, "name": "big dog"}, {"id": 1, "name": "cat"}]}',
}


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
        (split("valid", IMAGE), "valid"),
        ({"a.jfif": IMAGE, "a.txt": LINE, ".ipynb_checkpoints/a-checkpoint.png": OTHER}, ""),
        ({"images/door/a.png": IMAGE, "labels/door/a.txt": OWN_LINE, "classes.txt": OWN_NAMES}, ""),
        ({"x/y/a.png": IMAGE, "x/y/a.txt": OWN_LINE, "pets.names": OWN_NAMES}, ""),
        (split("train") | split("dev", IMAGE), ""),
        (split("test-dev2017") | split("val2017", IMAGE), ""),
        (split("train") | split("valid", IMAGE) | split("test"), ""),
        (split("train") | split("test", IMAGE), ""),
        (darknet("D:\\work\\darknet\\data\\"), "obj.data"),
        (darknet("/content/darknet/data/"), ""),
        (darknet("data/"), "test.txt"),
        (CVAT, ""),
        (CVAT, "obj_train_data"),
        (LABEL_STUDIO, ""),
        (LABEL_STUDIO, "images"),
        (LABEL_STUDIO, "labels"),
        ({"a.png": IMAGE, "a.xml": VOC}, ""),
        ({"a.png": IMAGE, "A.XML": VOC.replace("200", "0").encode("utf-16")}, ""),
        (
            {
                "a.png": IMAGE,
                "a.xml": f'<?xml version="1.0" encoding="GB2312"?><!--狗-->{VOC}'.encode("gb2312"),
            },
            "",
        ),
        ({"JPEGImages/a.png": IMAGE, "Annotations/a.xml": VOC, "Segmentation/a.png": OTHER}, ""),
        ({"JPEGImages/a.png": IMAGE, "Annotations/a.xml": VOC}, "Annotations"),
        (
            {"JPEGImages/a.png": IMAGE, "JPEGImages/b.png": OTHER, "Annotations/a.xml": VOC}
            | {"ImageSets/Main/val.txt": "a\n", "ImageSets/Main/train.txt": "b\n"},
            "",
        ),
        (
            {"valid/a.png": IMAGE, "valid/_annotations.coco.json": coco(), "train/a.png": OTHER},
            "",
        ),
        (
            {"val2017/a.png": IMAGE, "annotations/instances_val2017.json": coco()}
            | {"annotations/instances_train2017.json": "", "annotations/captions_val2017.json": ""},
            "",
        ),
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
        ({"a.xml": VOC[:-5]}, "a.xml is not valid XML"),
        ({"a.xml": VOC.replace("150.0", "150,0")}, "xmax should be a number"),
        ({"a.xml": VOC.replace("150.0", "15")}, "reversed"),
        ({"a.txt": LINE, "x.names": "a\nb", "classes.txt": "b\na"}, "name the classes differently"),
        (darknet("") | {"test.txt": "C:\\gone.png"}, "test.txt, line 1: there is no image"),
        (darknet("") | {"test.txt": "C:\\x\\b.png", "more/b.png": OTHER}, "2 images here could be"),
        ({"a.json": coco(), "b.json": coco()}, "2 JSON files"),
        ({"a.json": coco(categories=[])}, "one of those is not listed"),
        ({"a.json": coco(categories=[{"id": 7, "name": "fox"}])}, "labels fox, but 'pets' knows"),
        ({"a.json": coco(images=[{"id": 0, "file_name": "b.png"}])}, "cannot find b.png"),
    ],
)
def test_faults_are_named(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, files | {"a.png": IMAGE})


def test_what_was_read_is_printed_with_the_split_and_the_source_of_the_names(tmp_path, capsys):
    read(tmp_path, split("train") | split("valid"))
    said = capsys.readouterr().err
    assert "Using the validation split 'valid'" in said and "warning" not in said
    assert "Read 1 images with 1 boxes of 1 classes" in said and "valid/_darknet.labels" in said


def test_guessed_numbers_and_missing_label_files_are_warned_of(tmp_path, capsys):
    read(
        tmp_path, {"set/a.png": IMAGE, "set/a.txt": LINE, "set/b.png": IMAGE, "x.names": "x"}, "set"
    )
    said = capsys.readouterr().err
    assert "warning: the labels have only numbers" in said
    assert "warning: 1 of the 2 images have no label file" in said


def test_linked_folders_are_read_once(tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/images").symlink_to(tmp_path / "disk")
    files = {"disk/a.png": IMAGE, "set/labels/a.txt": LINE}
    assert len(read(tmp_path, files, "set")) == 1
    (tmp_path / "disk/again").symlink_to(tmp_path / "set")
    assert len(read(tmp_path, files, "set")) == 1


def test_unread_images_and_mixed_splits_are_warned_of(tmp_path, capsys):
    read(tmp_path, split("train") | split("holdout") | {"train/b.ppm": ""})
    said = capsys.readouterr().err
    assert "warning: leaving out 1 images" in said and "b.ppm" in said
    assert "warning: 'train' is measured together" in said


def test_a_classifiers_root_gives_its_validation_split_and_train_may_be_a_class(tmp_path):
    classifier = DETECTOR.model_copy(update={"layout": "logits"}).placed(None, ("cat", "train"))
    files = {"train/cat/a.png": OTHER, "val/cat/a.png": IMAGE, "val/train/a.png": IMAGE}
    for data in ("", "val"):
        samples = read(tmp_path, files, data, classifier)
        assert [(s.image.read_bytes(), s.annotations[0].label) for s in samples] == [
            (IMAGE, "cat"),
            (IMAGE, "train"),
        ]


def test_a_classifiers_folders_are_its_labels_and_strangers_are_named(tmp_path, capsys):
    classifier = DETECTOR.model_copy(update={"layout": "logits"})
    (sample,) = read(tmp_path, {"CAT/a.png": IMAGE, "fox/b.png": IMAGE}, variant=classifier)
    assert [annotation.label for annotation in sample.annotations] == ["cat"]
    assert "fox" in capsys.readouterr().err
