"""DeepStack's routes, with a model that finds twenty cats and ten dogs in every image."""

import deepstack.core as deepstack
import numpy as np
import pytest
import requests

from infida_base.files import sha256_of
from tests.live import JPEG, Cluster, real_pair
from tests.models.toys import fixed_model


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    rows = np.array([[n, n, n + 9, n + 9, 0.9 - n / 100, n >= 20] for n in range(30)])
    model = fixed_model(folder / "pets.onnx", [rows])
    variant = {"name": "pets", "accuracy": 50, "file": model.name, "sha256": sha256_of(model)}
    variant |= {"input": {"size": 64}, "layout": "end-to-end", "labels": "pets"}
    catalog = {"models": {"yolov4": [variant]}, "labels": {"pets": ["cat", "dog"]}}
    network = real_pair(["pets"], tasks=("pets", "dogs"), catalog="catalog.yaml")
    network |= {"nodes": network["nodes"][1:], "links": []}
    network["tasks"][1]["classes"] = ["dog"]
    with Cluster(folder, network, catalog=catalog, env={"INFIDA_API_KEY": "key"}) as cluster:
        yield cluster


def detect(node, api_key="key", **options):
    return deepstack.DeepstackObject("127.0.0.1", node.port("cloud"), api_key, **options).detect(
        JPEG
    )


def test_the_real_client_chooses_a_task_and_gets_every_detection(node):
    assert deepstack.get_objects_summary(detect(node)) == {"cat": 20, "dog": 10}
    assert len(detect(node, custom_model="pets")) == 30
    assert deepstack.get_objects_summary(detect(node, custom_model="dogs")) == {"dog": 10}
    with pytest.raises(deepstack.DeepstackException, match="404"):
        detect(node, custom_model="birds")
    with pytest.raises(deepstack.DeepstackException, match="401"):
        detect(node, "wrong", custom_model="dogs")


def test_frigate_never_gets_a_21st_prediction(node):
    url = node.url("cloud") + "/v1/vision/detection"
    answer = requests.post(url, {"api_key": "key"}, files={"image": JPEG}, timeout=30).json()
    assert [found["label"] for found in answer["predictions"]] == ["cat"] * 20


def test_what_blue_iris_asks_first(node):
    assert node.get("cloud", "/v1/status/ping").json() == {"success": True}
    assert node.get("cloud", "/v1/status/updateavailable").json()["updateAvailable"] is False
    assert node.post("cloud", "/v1/vision/custom/list").status_code == 401
    listed = node.post("cloud", "/v1/vision/custom/list", headers={"x-api-key": "key"}).json()
    assert listed == {"success": True, "models": ["pets", "dogs"]}


def test_codeproject_ais_ping_and_viserons_default_model(node):
    assert node.get("cloud", "/v1/server/status/ping").json() == {"success": True}
    assert len(detect(node, custom_model="ipcam-general", min_confidence=0.5)) == 30
    with pytest.raises(deepstack.DeepstackException, match="401"):
        detect(node, "wrong", custom_model="ipcam-general")
