"""Files that a release wrote or read open whole today."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from infida.network import load_network
from infida.node.planning.state import StateFile
from infida.placement.registry import find_policy
from infida_models.authoring.editing import editing
from infida_models.profiling import profiles
from infida_models.runtime.devices import CPU
from infida_models.storage.store import ModelStore
from tests.releases.checkouts import HERE, RELEASES, environment_for
from tests.releases.pin import meaning


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / request.param, tmp_path / "stored")
    monkeypatch.setenv("INFIDA_HOME", str(folder / "home"))
    return folder


def assert_contains(now, then):
    """`now` has all of `then`. It may have more keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_contains(now[key], value)
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_contains(new, old)
    else:
        assert now == (pytest.approx(then) if isinstance(then, float) else then)


def test_the_files_that_users_write_mean_the_same_also_after_an_edit(stored):
    then = json.loads((stored / "meaning.json").read_text())
    assert_contains(meaning(stored), then)
    with editing(stored / "catalog.yaml"):
        pass
    assert_contains(meaning(stored), then)


@pytest.mark.parametrize("name", ["infida-stable", "infida", "olag", "lru"])
def test_saved_state_is_found_and_the_policy_takes_all_of_it(stored, name):
    shutil.copytree(stored / "state" / name, stored / "home" / "state", dirs_exist_ok=True)
    network = load_network("paper-2")
    file = StateFile(network, "station-1")
    then, state = json.loads(file.path.read_text()), file.read()
    assert_contains(state.model_dump(), then)
    policy = find_policy(name)(network.site("station-1"), np.random.default_rng(0))
    policy.restore(state.learned)
    assert state.held and all(then["learned"].values())
    assert_contains(policy.state(), then["learned"])


def test_a_profile_is_used_without_measuring_again(stored, monkeypatch):
    (record,) = (json.loads(path.read_text()) for path in stored.glob("home/profiles/*.json"))
    monkeypatch.setattr(profiles, "_processor", lambda: record["conditions"]["processor"])
    monkeypatch.setattr(profiles, "_runtime_version", lambda: record["conditions"]["runtime"])
    (variant,) = load_network(stored / "network.yaml").variants("colours")
    # The model file does not exist, so a new measurement would fail.
    assert_contains(vars(profiles.measure(variant, variant.own_path, CPU)), record["profile"])


def test_cached_model_files_are_found_under_their_old_names(stored):
    then = json.loads((stored / "meaning.json").read_text())["catalog"]["objects"][0]
    cached = stored / "home" / "models" / f"{then['key']}.onnx"
    cached.parent.mkdir()
    cached.write_bytes(b"a model")
    (variant,) = load_network(stored / "network.yaml").variants("objects")
    assert ModelStore().locate(variant) == cached


@pytest.mark.parametrize("catalog", ["coco", "yolov4"])
def test_a_built_in_catalog_has_the_fingerprint_that_the_last_release_gives_it(tmp_path, catalog):
    path = tmp_path / "network.yaml"
    path.write_text(
        f"catalog: {catalog}\nnodes: [{{name: a}}]\n"
        f"tasks: [{{name: t, models: {catalog}, repository: a}}]\n"
    )
    code = f"from infida.network import load_network; print(load_network('{path}').fingerprint)"
    released = os.environ | environment_for("6d1e7f3", tmp_path / "released")
    printed = subprocess.check_output([sys.executable, "-c", code], env=released, text=True)
    assert load_network(path).fingerprint == printed.strip()
