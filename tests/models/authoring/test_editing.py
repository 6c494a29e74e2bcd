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


LAYOUTS = {
    "blocks": "models:\n  a:\n  -   name: one  # Ours.\n"
    "      accuracy: 1\n      fps:\n        x: 2\n",
    "json": '{"models": {"a": [{"name": "one", "accuracy": 1}]}, "labels": {}}',
    "empty labels": "labels: {}\nmodels:\n    a: [{name: one, accuracy: 1}]  # Ours.\n...\n",
    "a block of text": "models:\n  a:\n    - accuracy: 1\n      name: >\n        one\n\nlabels:\n",
    "shared rates": "models:\n  a:\n    - {name: one, accuracy: 1, fps: &f {x: 2}}\n"
    "    - name: two\n      accuracy: 1\n      fps: *f\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_variants_are_updated_added_and_replaced_in_any_layout(tmp_path, model, text):
    path = tmp_path / "catalog.yaml"
    path.write_text(text)
    others = load_catalog(path).families["a"][1:]
    with editing(path) as draft:
        draft.update("a", draft.families["a"][0], {"fps": {"cpu": 3.5}, "load_ms": 7.0})
        draft.add("a", named(model, "new"), model, replace=False)
        draft.add("b", named(model, "new"), model, replace=False)
    assert path.read_text().count("# Ours.") == text.count("# Ours.")
    assert load_catalog(path).families["a"][0].fps == {"cpu": 3.5}
    with editing(path) as draft:
        draft.add("a", named(model, "one"), model, replace=True)
    families = load_catalog(path).families
    assert families["a"][0].runnable and families["a"][1:-1] == others
    assert [families[name][-1].name for name in "ab"] == ["new", "new"]


def test_replacing_a_variant_leaves_those_that_merge_it_as_they_were(tmp_path, model):
    path = tmp_path / "catalog.yaml"
    path.write_text(WRITTEN)
    with editing(path) as draft:
        draft.add("010", named(model, "3.10"), model, replace=True)
    assert "    - {<<: {name: 3.10, accuracy: 1}, name: true}\n" in path.read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_encoding_and_the_line_ends_stay(tmp_path, encoding):
    path = tmp_path / "catalog.yaml"
    text = WRITTEN.replace("\n", "\r\n")
    path.write_bytes(text.encode(encoding))
    with editing(path) as draft:
        draft.update("010", draft.families["010"][0], {"accuracy": 4.25})
    assert path.read_bytes() == text.replace("Accuracy: 3.10", "Accuracy: 4.25").encode(encoding)


def test_a_new_catalog_has_one_key_a_line_and_no_long_lines(tmp_path, model):
    path = tmp_path / "catalog.yaml"
    names = tuple(f"class {number}" for number in range(100))
    with editing(path) as draft:
        draft.add("many", named(model, "a").placed(None, names), model, replace=False)
    assert "models:\n  many:\n    - name: a\n      accuracy: " in path.read_text()
    assert max(map(len, path.read_text().splitlines())) <= 120


def test_a_family_that_differs_only_in_letter_case_is_refused(tmp_path, model):
    path = tmp_path / "catalog.yaml"
    path.write_text("models:\n  Cats: [{name: one, accuracy: 1}]\n")
    with pytest.raises(InputError, match="duplicate key"), editing(path) as draft:
        draft.add("cats", named(model, "a"), model, replace=False)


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
