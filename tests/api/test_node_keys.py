"""A key for each node: who is let in, for whom it may act, and how it is shut out."""

import os
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import pytest

from infida.network.keys import ANY_NODE, NodeKey, new_node_key
from infida.node.config.credentials import Credentials
from infida_base.errors import InputError
from infida_base.files import sha256_of
from tests.fleets import STATUS
from tests.live import CATALOG, JPEG, PEER, SECRET, Cluster, Traffic, infida, sites, until
from tests.models.toys import colour_model

KEYS = {name: new_node_key() for name in ("hub", "a", "b", "c")}
MODELS = {"cats": "a" * 64, "dogs": "b" * 64}


def keyed(name, **keys):
    return {"keys": [KEYS[name][1]], **keys}


def showing(name, key=None, to="cloud", secret=None):
    return Credentials(name, secret, key and NodeKey(KEYS[key][0])).headers_for(to)


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    """Shop `a` is below `hub`. Only `cloud` runs, and the test plays the others."""
    nodes = {"cloud": {}, "west": {}, "hub": keyed("hub", memory_mb=0), "a": keyed("a")}
    nodes |= {"b": keyed("b"), "c": keyed("c", memory_mb=0), "old": {}}
    links = [
        ("a", "hub", 1),
        *((n, r, 1) for n in ("hub", "b", "c", "old") for r in ("cloud", "west")),
    ]
    network = sites(nodes, [*links, ("cloud", "west", 1)], tasks=MODELS)
    network["tasks"][1] |= {"models": "dogs", "repository": "west"}
    figures = CATALOG["models"]["family"][0] | {"layout": "yolov8", "input": {"size": 64}}
    families = zip(("family", "dogs"), MODELS.values(), strict=True)
    catalog = {"models": {f: [figures | {"file": "x.onnx", "sha256": sha}] for f, sha in families}}
    cluster = Cluster(tmp_path_factory.mktemp("node-keys"), network, catalog=catalog)
    with closing(cluster):
        cluster.start("cloud")
        until(lambda: cluster.served_by("cloud") == "cloud")
        yield cluster
        assert "Traceback" not in cluster.log("cloud")


def forward(cloud, headers, *via):
    timing = {"x-infida-rtt-ms": "1", "x-infida-left-ms": "5000"}
    request = {"params": {"via": via}, "content": JPEG, "headers": headers | timing}
    return cloud.post("cloud", "/peer/infer", **request).status_code


@pytest.mark.parametrize(
    ("headers", "via", "status"),
    [
        (showing("b", "b"), ["b"], 200),
        (showing("hub", "hub"), ["a", "hub"], 200),
        (showing("a", "a"), ["a"], 200),
        (showing("b", "b"), ["a"], 403),
        (showing("b", "b"), ["a", "b"], 403),
        (showing("hub", "hub"), ["a"], 403),
        (showing("hub", "hub"), ["gone", "hub"], 403),
        (showing("b", "a"), ["b"], 401),
        (showing("gone", "a"), ["gone"], 401),
        # What a stolen hub has seen is of no use at the cloud.
        (showing("a", "a", to="hub"), ["a"], 401),
        (showing("a", "a", to=ANY_NODE), ["a"], 401),
        ({"x-infida-node": f"b {KEYS['b'][1]}"}, ["b"], 401),
        ({"x-infida-node": "%ff \t*"}, ["b"], 401),
        (showing("old", secret=SECRET), ["old"], 200),
        (showing("old", "a", secret=SECRET), ["old"], 200),
        (showing("old", secret="wrong"), ["old"], 401),
        (showing("b", secret=SECRET), ["b"], 401),
        (showing("old", secret=SECRET), ["b"], 403),
        (showing("old", secret=SECRET), ["b", "old"], 403),
        (showing("west", secret=SECRET), ["b", "west"], 200),
        (showing("cloud", secret=SECRET), ["b", "cloud"], 401),
        # A released node does not name itself.
        (PEER, ["old"], 200),
        (PEER, ["b"], 403),
    ],
)
def test_a_node_acts_only_as_itself_and_for_those_below(cloud, headers, via, status):
    assert forward(cloud, headers, *via) == status


@pytest.mark.parametrize(
    ("about", "status"), [("hub", 200), ("a", 200), ("b", 403), ("cloud", 403)]
)
def test_control_messages_are_only_about_those_too(cloud, about, status):
    probes = [{"task": "cats", "entry": about, "demand_rps": 1}]
    for path, message in {
        "/peer/probes": {"probes": probes, "seconds": 0.5, "hops": 1},
        "/peer/statuses": {about: [0, STATUS]},
    }.items():
        answer = cloud.post("cloud", path, json=message, headers=showing("hub", "hub"))
        assert answer.status_code == status


@pytest.mark.parametrize(
    ("name", "task", "allowed"),
    [("b", "cats", True), ("b", "dogs", False), ("hub", "cats", True), ("c", "cats", False)],
)
def test_a_node_fetches_only_models_that_it_serves_through_here(cloud, name, task, allowed):
    answer = cloud.get("cloud", f"/peer/models/{MODELS[task]}", headers=showing(name, name))
    # An emulated node has no files.
    assert answer.status_code == (404 if allowed else 403)


def test_a_node_gets_only_its_own_part_of_the_network(cloud):
    part = cloud.get("cloud", "/peer/network", headers=showing("b", "b", ANY_NODE)).json()
    assert [node["name"] for node in part["network"]["nodes"]] == ["cloud", "west", "b"]
    for headers in ({}, showing("b", "a", ANY_NODE), showing("b", secret=SECRET)):
        assert cloud.get("cloud", "/peer/network", headers=headers).status_code == 401


def test_strangers_fill_neither_the_log_nor_the_metrics(cloud):
    for number in range(20):
        assert forward(cloud, showing(f"made-up\n{number}", "a"), "a") == 401
    assert cloud.metric("cloud", 'infida_peer_refusals_total{node="cloud",peer="",') >= 20
    assert "made-up" not in cloud.get("cloud", "/metrics").text
    assert cloud.log("cloud").count("made-up") <= 1


def test_a_key_that_was_cut_short_is_named_and_not_shown(monkeypatch):
    monkeypatch.setenv("INFIDA_NODE_KEY", KEYS["a"][0][:-1])
    with pytest.raises(InputError, match=r"^INFIDA_NODE_KEY is not the whole line[^0-9]*$"):
        Credentials.from_environment("a", None)


def replace_file(path, text):
    Path(f"{path}.new").write_text(text)
    Path(f"{path}.new").replace(path)


@pytest.mark.slow
def test_a_shop_moves_to_a_key_rotates_it_and_is_shut_out(tmp_path):
    def keys(command):
        result = infida("keys", command, cluster.source, "shop")
        assert result.returncode == 0, result.stderr
        return result.stdout

    @contextmanager
    def then_in_force():
        counts = {name: cluster.log(name).count("is in force") for name in cluster.names}
        yield
        until(lambda: all(cluster.log(n).count("is in force") > c for n, c in counts.items()))

    network = sites({"shop": {"memory_mb": 0}, "cloud": {}}, [("shop", "cloud", 5)])
    cluster, key_file = Cluster(tmp_path, network), tmp_path / "node-key"
    without_keys = cluster.source.read_text()
    key_file.write_text(keys("node"))
    with_key = cluster.source.read_text()
    cluster.source.write_text(without_keys)
    cluster.start("shop", env={"INFIDA_NODE_KEY_FILE": str(key_file)})
    with cluster:
        with Traffic(cluster.url("shop")) as traffic:
            with then_in_force():
                replace_file(cluster.source, with_key)
            assert cluster.get("cloud", "/peer/advert", headers=PEER).status_code == 401
            with then_in_force():
                newer = keys("node")
            replace_file(key_file, newer)
            until(lambda: "uses a changed key" in cluster.log("shop"))
            with then_in_force():
                keys("retire")
            traffic.wait_for(20)
        assert set(traffic.statuses) == {200}, traffic.errors

        cluster.write(sites({"cloud": {}}, []))
        until(lambda: cluster.infer("shop").status_code == 503)
        until(lambda: "refused 'shop': it has been removed" in cluster.log("cloud"))
        assert cluster.metric("cloud", 'infida_peer_refusals_total{node="cloud",peer="shop"') > 0
        problems = cluster.get("cloud", "/status").json()["nodes"]["cloud"]["problems"]
        assert "refused 'shop'" in problems[0]
        assert newer.strip() not in cluster.log("shop") + cluster.log("cloud")


@pytest.mark.slow
def test_a_download_ends_when_its_node_is_removed(tmp_path):
    colour_model(model := tmp_path / "model.onnx")
    # An ONNX file may end with a field that readers do not know: number 1000, of 64 MB.
    with model.open("ab") as file:
        file.write(b"\xc2\x3e\x80\x80\x80\x20" + os.urandom(64 << 20))
    variant = {"name": "a", "accuracy": 50, "file": model.name, "sha256": sha256_of(model)}
    variant |= {"layout": "logits", "input": {"size": 16}, "labels": "colours"}
    catalog = {"models": {"family": [variant]}, "labels": {"colours": ["red", "green", "blue"]}}
    nodes = {"cloud": {"device": "cpu"}, "a": keyed("a", device="cpu")}
    cluster = Cluster(tmp_path, sites(nodes, [("a", "cloud", 1)], runtime="onnx"), catalog=catalog)
    url = f"{cluster.url('cloud')}/peer/models/{variant['sha256']}"
    with closing(cluster):
        cluster.start("cloud")
        cluster.wait_ready("cloud")
        with cluster.http.stream("GET", url, headers=showing("a", "a")) as download:
            assert download.status_code == 200
            cluster.write(sites({"cloud": nodes["cloud"]}, [], runtime="onnx"))
            until(lambda: "is in force" in cluster.log("cloud"))
            with pytest.raises(httpx.TransportError):
                download.read()
        assert "Traceback" not in cluster.log("cloud")


@pytest.mark.slow
def test_the_peer_secret_changes_with_no_restart_and_no_lost_request(tmp_path):
    def write(name, variable, secret):
        changes = cluster.log(name).count("uses a changed key")
        replace_file(tmp_path / f"{name}-{variable}", secret)
        until(lambda: cluster.log(name).count("uses a changed key") > changes)

    cluster = Cluster(
        tmp_path, sites({"shop": {"memory_mb": 0}, "cloud": {}}, [("shop", "cloud", 5)])
    )
    variables = "INFIDA_PEER_SECRET", "INFIDA_OTHER_PEER_SECRET"
    for name in cluster.names:
        for variable in variables:
            (tmp_path / f"{name}-{variable}").write_text(SECRET)
        files = {f"{v}_FILE": str(tmp_path / f"{name}-{v}") for v in variables}
        cluster.start(name, env=files | {"INFIDA_PEER_SECRET": ""})
    with cluster, Traffic(cluster.url("shop")) as traffic:
        write("cloud", variables[1], "new")
        for name in cluster.names:
            write(name, variables[0], "new")
            traffic.wait_for(10)
        assert cluster.get("cloud", "/peer/status", headers=PEER).status_code == 401
    assert set(traffic.statuses) == {200}, traffic.errors
