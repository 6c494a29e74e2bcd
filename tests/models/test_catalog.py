import re

import pytest

from infida_base.errors import InputError
from infida_models.catalog import load_catalog

DIGEST = "ab" * 32
CATALOG = f"""\
version: 1
models:
  pets:
    - name: 3.10
      accuracy: 50
      file: models/a.onnx
      sha256: {DIGEST}
      input: {{size: 640x384}}
      layout: yolov8
      labels: animals
    - {{name: no, accuracy: 40, memory_mb: 10, fps: {{cpu: 5}}}}
labels:
  animals: [cat, 010]
"""
TINY = "    - {name: t, accuracy: 1, built_in: yolov4-tiny, input: {size: 416}}\nlabels:\n"


def load(folder, text=CATALOG):
    folder.mkdir(exist_ok=True)
    (folder / "catalog.yaml").write_text(text)
    return load_catalog(folder / "catalog.yaml").families["pets"]


def test_a_catalog_loads_without_its_files_and_keeps_names_as_text(tmp_path):
    real, emulated = load(tmp_path)
    assert (real.name, real.class_names, real.input.size) == ("3.10", ("cat", "010"), (640, 384))
    assert (real.runnable, real.kind, real.key) == (True, "detection", DIGEST)
    assert real.own_path == tmp_path / "models" / "a.onnx"
    assert (emulated.name, emulated.runnable) == ("no", False)


def test_a_fingerprint_follows_the_content_and_not_the_place(tmp_path):
    here, there = (load(tmp_path / name)[0].model_dump_json() for name in "ab")
    assert here == there
    assert here != load(tmp_path, CATALOG.replace("cat,", "dog,"))[0].model_dump_json()


def test_built_in_variants_have_distinct_keys_fit_for_file_names(built_in):
    keys = {variant.key for variant in built_in.values()}
    assert len(keys) == len(built_in) == 9
    assert all(re.fullmatch(r"[\w-]+", key) for key in keys)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("name: no", "name: 3.10", r"line 11: models.pets\[1\].name: '3.10' is used twice"),
        ("accuracy: 50", "acuracy: 50", "line 5: .*did you mean 'accuracy'"),
        ("accuracy: 50", "accuracy: 101", "line 5: .*less than or equal to 100"),
        ("memory_mb: 10", "memory_mb: -1", "line 11: .*greater than 0"),
        ("cpu: 5", "cpu: inf", "line 11: .*fps.cpu"),
        (DIGEST, "abc", "line 7: .*64 hexadecimal digits"),
        (f"sha256: {DIGEST}", "", "line 4: .*sha256sum models/a.onnx"),
        ("file: models/a.onnx", "", "line 4: .*file: this is required"),
        ("layout: yolov8", "", "layout: this is required"),
        ("layout: yolov8", "layout: fcos", "line 9: .*'yolov4'"),
        ("input: {size: 640x384}", "", "input: this is required"),
        ("640x384", "0", "line 8: .*should look like 416"),
        ("640x384", "64, mean: [1]", "line 8: .*need 3 numbers"),
        ("labels: animals", "labels: animal", "line 10: .*did you mean 'animals'"),
        ("[cat, 010]", "[cat, cat]", "line 10: .*'cat' is there twice"),
        ("labels:\n", TINY, "line 12: .*must have the same labels"),
        ("labels:\n", TINY.replace("416", "400"), "line 12: .*multiple of 32"),
        ("labels:\n", TINY.replace("4-tiny", "4-tinny"), "did you mean 'yolov4-tiny'"),
        ("labels:\n", TINY.replace("416", "416, channels: bgr"), "takes only an input size"),
    ],
)
def test_faults_are_named_with_their_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, CATALOG.replace(old, new))
