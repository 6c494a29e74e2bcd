"""Trials and rollouts on real nodes in virtual time."""

import base64
import copy
import json
import re
from collections import Counter

import pytest
import yaml

from infida.network import load_network
from infida.network.keys import client_check
from infida.network.parts import Parts
from infida.network.reach import Reach
from infida.node.config.copies import Copies
from infida_base.errors import InputError
from tests.live import JPEG, sites
from tests.virtual import Net

OLD, NEW = "a" * 64, "b" * 64


def variant(name, sha256, accuracy=50, **keys):
    figures = {"accuracy": accuracy, "memory_mb": 100, "fps": {"edge": 100, "server": 500}}
    model = {"file": f"{name}.onnx", "sha256": sha256, "layout": "yolov8", "input": {"size": 64}}
    return {"name": name, "load_ms": 800, **figures, **model, **keys}


CATALOG = {
    "models": {
        "v1": [variant("first", OLD)],
        "v2": [variant("second", NEW, 55)],
        "sorter": [variant("sorter", NEW, layout="logits")],
        "pets": [variant("pets", NEW, labels="pets")],
    },
    "labels": {"pets": ["cat", "dog"]},
}


def shops(count=2, memory_mb=200, models="v1", tried=(), **task):
    names = [f"shop-{n}" for n in range(count)]
    nodes = {name: {"memory_mb": memory_mb} for name in names} | {"cloud": {"device": "server"}}
    network = sites(nodes, [(name, "cloud", 80) for name in names], slot_seconds=2)
    network["tasks"][0] |= {"models": models, **task}
    if tried:
        network["tasks"][0]["trial"] = {"models": "v2", "sites": list(tried)}
    return network


def made_by(stream):
    return {(r.answer["task"], r.answer["file"], r.answer.get("trial", False)) for r in stream}


@pytest.mark.parametrize(("memory_mb", "server"), [(0, "cloud"), (200, "shop-0")])
def test_only_the_trials_sites_use_its_family_wherever_they_are_served(tmp_path, memory_mb, server):
    with Net(tmp_path, shops(2, memory_mb, tried=["shop-0"]), catalog=CATALOG) as net:
        tried = net.send("shop-0", 10, 100, tasks=(None, "cats"))
        assert made_by(tried) == {("cats", NEW, True)} and tried[-1].answer["node"] == server
        for other in ("shop-1", "cloud"):
            assert made_by(net.send(other, 10, 60)) == {("cats", OLD, False)}
        assert "cats@trial" not in net.node("shop-1").slots.policy.site.by_task
        loaded = net.get("cloud", "/allocation").json()["loaded"]
        assert {row["task"]: row["file"] for row in loaded} == {"cats": OLD, "cats@trial": NEW}
        counters = net.node("shop-0").accounting.counters
        assert counters.requests == {("cats@trial", "ok"): 100}
        assert counters.task_latency_ms == {"cats@trial": pytest.approx(counters.latency_ms)}


def test_a_client_sees_only_the_task_and_its_key_holds_for_the_trial(tmp_path):
    network = shops(tried=["shop-0"])
    with Net(tmp_path, network, catalog=CATALOG) as net:
        for node in ("shop-0", "shop-1"):
            refused = net.infer(node, task="cats@trial")
            assert (refused.status_code, refused.json()["tasks"]) == (404, ["cats"])
        (task,) = net.get("shop-0", "/network").json()["tasks"]
        assert (task["name"], task["trial"]) == ("cats", {"models": "v2", "sites": ["shop-0"]})
        network["tasks"].append({"name": "dogs", "models": "v1", "repository": "cloud"})
        network["clients"] = [
            {"name": name, "tasks": [name], "keys": [client_check(name.encode())]}
            for name in ("cats", "dogs")
        ]
        net.write(network)
        net.run(5)
        allowed, refused = (
            net.request("shop-0", "POST", "/infer?task=cats", JPEG, **{"x-api-key": key})
            for key in ("cats", "dogs")
        )
        assert (allowed.json()["file"], refused.status_code) == (NEW, 403)


def test_the_open_inference_protocol_names_the_task_and_the_file(tmp_path):
    image = {"name": "image", "shape": [1], "datatype": "BYTES"}
    body = json.dumps({"inputs": [image | {"data": [base64.b64encode(JPEG).decode()]}]})
    with Net(tmp_path, shops(1, tried=["shop-0"]), catalog=CATALOG) as net:
        answer = net.request("shop-0", "POST", "/v2/models/cats/infer", body.encode()).json()
        assert net.get("shop-0", "/v2/models/cats@trial").status_code == 404
    assert answer["model_name"] == "cats"
    assert answer["parameters"].items() >= {"file": NEW, "trial": True}.items()


def test_the_tasks_other_keys_hold_for_its_trial(tmp_path):
    network = shops(tried=["shop-0"], stay_at_site=True, min_accuracy=50, priority=3, alpha=7)
    network["tasks"].append({"name": "dogs", "models": "v1", "repository": "cloud"})
    with Net(tmp_path, network, catalog=CATALOG) as net:
        net.run(5)
        # Each has loaded, before any request, only what its own clients will need.
        assert net.loaded("shop-0") == {"cats@trial/second"}
        assert net.loaded("shop-1") == {"cats/first"}
        assert net.send("shop-0", 10, 20).served_by == {"shop-0": 20}
        site = net.node("shop-0").slots.policy.site
        assert (site.priorities["cats@trial"], site.alpha_of("cats@trial")) == (3, 7)
        net.write(shops(tried=["shop-0"], min_accuracy=60))
        net.run(8)
        assert net.infer("shop-0").status_code == 422


def test_a_trial_escalates_within_its_own_family(tmp_path):
    catalog = copy.deepcopy(CATALOG)
    catalog["models"]["v2"].append(variant("large", "c" * 64, 90, memory_mb=900))
    network = shops(1, tried=["shop-0"], escalate=True, alpha=3)
    with Net(tmp_path, network, catalog=catalog, holds={"shop-0": ["cats@trial/second"]}) as net:
        stream = net.send("shop-0", 10, 60)
    assert made_by(stream) == {("cats", NEW, True), ("cats", "c" * 64, True)}
    assert {r.answer.get("escalated_from") for r in stream} == {None, "second"}


def test_the_usual_family_answers_until_the_trial_has_a_model_in_reach(tmp_path):
    with Net(tmp_path, shops(1, 0), catalog=CATALOG) as net:
        net.write(shops(1, 0, tried=["shop-0"]), nodes=["shop-0"])
        assert made_by(net.send("shop-0", 10, 100)) == {("cats", OLD, False)}
        assert "the trial of 'cats' has no model" in str(net.status("shop-0")["problems"])
        net.write(shops(1, 0, tried=["shop-0"]))
        net.run(5)
        assert net.infer("shop-0").json()["file"] == NEW


def test_a_node_loads_the_successor_of_its_model_before_it_evicts_that(tmp_path):
    with Net(tmp_path, shops(1), catalog=CATALOG) as net:
        net.send("shop-0", 20, 200)
        net.write(shops(1, models="v2"))
        stream = net.send("shop-0", 20, 200)
    assert stream.served_by == {"shop-0": 200} and max(r.seconds for r in stream) < 0.1
    assert [r.answer["file"] for r in (stream[0], stream[-1])] == [OLD, NEW]


def test_a_model_is_tried_rolled_out_and_rolled_back_at_many_shops_with_no_request_lost(tmp_path):
    def network(**keys):
        written = shops(12, **keys)
        # No room for a model, room for one, and room for the old and the new one together.
        for position, node in enumerate(written["nodes"][:-1]):
            node["memory_mb"] = position % 3 * 100
        return written

    names = [f"shop-{n}" for n in range(12)]
    steps = [
        (network(tried=names[:3]), {NEW: 3, OLD: 9}),
        (network(), {OLD: 12}),
        (network(tried=names[:6]), {NEW: 6, OLD: 6}),
        (network(models="v2"), {NEW: 12}),
        (network(), {OLD: 12}),
    ]
    with Net(tmp_path, network(), catalog=CATALOG) as net:
        streams = [net.send(name, 4, 4 * 65, wait=False) for name in names]
        net.run(5)
        for written, files in steps:
            # The file does not reach all nodes at once.
            net.write(written, nodes=names[::2])
            net.run(2)
            net.write(written, nodes=["cloud"])
            net.run(2)
            net.write(written, nodes=names[1::2])
            net.run(8)
            assert Counter(stream[-1].answer.get("file") for stream in streams) == files
        net.run(2)
    assert sum((stream.statuses for stream in streams), Counter()) == {200: 12 * 4 * 65}


def test_a_shops_part_has_the_trial_only_if_that_is_for_the_shop(tmp_path, monkeypatch):
    monkeypatch.setenv("INFIDA_HOME", str(tmp_path))

    def parts(written):
        for name, content in (("network.yaml", written), ("catalog.yaml", CATALOG)):
            (tmp_path / name).write_text(yaml.safe_dump(content))
        network = load_network(tmp_path / "network.yaml")
        return network, Parts(Reach(network), "cloud", None)

    _, before = parts(shops(3))
    whole, during = parts(shops(3, tried=["shop-0", "shop-1"]))
    assert during.of("shop-2") == before.of("shop-2")
    own = Copies.of("http://cloud", "shop-0").load(during.of("shop-0"), 8000)
    assert own.tasks["cats"].trial.sites == ("shop-0",)
    assert own.variants("cats@trial")[0].key == NEW
    assert own.task_fingerprint == whole.task_fingerprint


@pytest.mark.parametrize(
    ("keys", "at", "words"),
    [
        (
            {"trial": {"models": "v3", "sites": ["shop-0"]}},
            "models: v3",
            "no family in the catalog",
        ),
        ({"trial": {"sites": ["shop-0"], "models": "v1"}}, "    models: v1", "remove the trial"),
        ({"trial": {"models": "v2", "sites": ["shop-9"]}}, "sites:", "there is no site 'shop-9'"),
        ({"trial": {"models": "v2", "sites": []}}, "sites: []", "at least 1"),
        ({"trial": {"models": "sorter", "sites": ["cloud"]}}, "sorter", "does classification"),
        (
            {"classes": ["person"], "trial": {"models": "pets", "sites": ["cloud"]}},
            "pets",
            "no label in 'pets' 'person'",
        ),
        ({"name": "cats@trial"}, "cats@trial", "kept for trials"),
    ],
)
def test_a_bad_trial_is_refused_with_its_line(tmp_path, keys, at, words):
    text = yaml.safe_dump(shops(**keys), sort_keys=False)
    (tmp_path / "network.yaml").write_text(text)
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(CATALOG))
    with pytest.raises(InputError, match=re.escape(words)) as raised:
        load_network(tmp_path / "network.yaml")
    line = text[: text.rindex(at)].count("\n") + 1
    assert re.search(rf"network.yaml\D+{line}\b", str(raised.value))
