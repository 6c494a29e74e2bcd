from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from infida_base.errors import InputError
from infida_models.authoring.editing import editing
from infida_models.catalog import load_catalog
from tests.models.toys import colour_model, colour_variant

WRITTEN = """\
# Ours.
version: 1
Models:
  010:
    - {name: no, Accuracy: 3.10}  # measured in May
    - &base {name: 3.10, accuracy: 1}
    - {<<: *base, name: true}
"""
NAMES = st.sampled_from(["no", "010", "3.10", "null", "~", "../up", "a: b", "#", "2020-13-45"]) | (
    st.text(min_size=1, max_size=9).filter(lambda name: name.isprintable() and name == name.strip())
)


@pytest.fixture
def model(tmp_path):
    return colour_model(tmp_path / "a.onnx")


def named(model, name):
    return colour_variant(model).model_copy(update={"name": name})


def test_an_edit_changes_nothing_else(tmp_path):
    path = tmp_path / "catalog.yaml"
    path.write_text(WRITTEN)
    with editing(path) as draft:
        draft.update("010", draft.families["010"][0], {"accuracy": 4.25})
    assert path.read_text() == WRITTEN.replace("Accuracy: 3.10", "Accuracy: 4.25")


def test_an_edit_that_an_anchor_would_spread_is_refused(tmp_path):
    path = tmp_path / "catalog.yaml"
    path.write_text(WRITTEN)
    with pytest.raises(InputError, match="YAML anchors"), editing(path) as draft:
        draft.update("010", draft.families["010"][1], {"accuracy": 2.0})
    assert path.read_text() == WRITTEN


@settings(max_examples=30)
@given(NAMES)
def test_any_name_stays_text_and_out_of_paths(tmp_path_factory, model, name):
    path = tmp_path_factory.mktemp("names") / "catalog.yaml"
    with editing(path) as draft:
        draft.add(name, named(model, name).placed(None, (name,)), model, replace=False)
    (variant,) = load_catalog(path).families[name]
    assert (variant.name, variant.class_names) == (name, (name,))
    assert list((path.parent / "models").iterdir()) == [variant.own_path]


def test_editors_at_the_same_time_lose_nothing(tmp_path, model):
    def add(name):
        with editing(tmp_path / "catalog.yaml") as draft:
            draft.add("colours", named(model, name), model, replace=False)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(add, "abcd"))
    family = load_catalog(tmp_path / "catalog.yaml").families["colours"]
    assert sorted(variant.name for variant in family) == list("abcd")


def test_a_failed_save_leaves_nothing_behind(tmp_path, model):
    folder = tmp_path / "new"
    with pytest.raises(FileNotFoundError), editing(folder / "catalog.yaml") as draft:
        draft.add("colours", named(model, "a"), model, replace=False)
        draft.add("colours", named(model, "b"), tmp_path / "gone.onnx", replace=False)
    assert not [path for path in folder.rglob("*") if path.is_file()]
