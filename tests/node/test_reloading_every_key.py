"""A change to any key of the two files takes effect on a running node, or is refused with why.

A new key fails the first test until it has a row in `CHANGES`.
"""

import asyncio
import contextlib
import copy
import typing

import pytest
import yaml

from infida.api.access import Access
from infida.api.gateway import Gateway
from infida.network.keys import client_check, new_node_key
from infida.network.schema import NetworkSpec
from infida.node.config.credentials import Credentials
from infida.node.config.settings import Settings
from infida.node.exchange.errors import RequestError
from infida.node.node import Node
from infida.node.status import reports
from infida_base.document import Section
from infida_models.catalog import _CatalogFile
from tests.live import free_base_port

FIGURES = {"accuracy": 50, "memory_mb": 100, "fps": {"edge": 100, "server": 500}}
OWN_MODEL = {"file": "a.onnx", "sha256": "a" * 64, "layout": "yolov8", "input": {"size": 64}}
OWN_MODEL["calibration"] = {"a": 1, "b": 1, "c": 0}
TRIAL = {"models": "tried", "sites": ["shop"]}
FILES = {
    "network": {
        "runtime": "emulated",
        "catalog": "catalog.yaml",
        "nodes": [
            {"name": "here", "device": "server"},
            {"name": "shop", "device": "edge"},
            {"name": "spare", "device": "edge", "site": "shop"},
        ],
        "links": [{"between": ["shop", "here"]}],
        "tasks": [
            {"name": "cats", "models": "own", "repository": "here"},
            {"name": "dogs", "models": "own", "repository": "here"},
            {"name": "birds", "models": "built", "repository": "here"},
            {"name": "fish", "models": "built", "repository": "shop"},
            {"name": "owls", "models": "next", "repository": "here", "trial": TRIAL},
        ],
        "clients": [{"name": "till", "keys": [client_check(b"old")]}],
    },
    "catalog": {
        "models": {
            "own": [{"name": "a", "labels": "pets", **FIGURES, **OWN_MODEL}],
            "next": [{"name": "n", **FIGURES, **OWN_MODEL}],
            "tried": [{"name": "t", **FIGURES, **OWN_MODEL}],
            "last": [{"name": "l", **FIGURES}],
            "built": [
                {"name": "b", "built_in": "yolov4-tiny", "input": {"size": 64}, **FIGURES},
                {"name": "c", **FIGURES, "accuracy": 51, "fps": {"edge": 1, "server": 1}},
            ],
        },
        "labels": {"pets": ["cat", "dog"]},
    },
}


def held(node, task="cats"):
    """The variant of the task's loaded repository model."""
    return next((i.variant for i in node.pool.offered if i.model.task == task and i.pinned), None)


def loaded(node, task):
    return [row for row in reports.allocation(node)["loaded"] if row["task"] == task]


def shown(node, section, position, key):
    return reports.description(node)[section][position][key]


def site(node):
    return node.slots.policy.site


def client(node, key=b"old"):
    with contextlib.suppress(RequestError):
        return node.access.client({b"x-api-key": key}).client


def accepts_the_secret(node, sender):
    with contextlib.suppress(RequestError):
        return node.access.peer({b"x-infida-node": sender.encode(), b"x-infida-secret": b"secret"})


def in_model(key, value, expected=None, family="own"):
    """A row for a key of a variant: the loaded model is replaced by one that has the value."""

    def has_it(node):
        found = held(node, "cats" if family == "own" else "birds")
        for part in key.split("."):
            found = getattr(found, part)
        return found == (value if expected is None else expected)

    return f"catalog.models.{family}.0.{key}", value, has_it


# The place in the files, its new value, and either what then holds or words of the refusal.
CHANGES = [
    ("network.version", 2, "reads version 1, not 2"),
    ("network.alpha", 7, lambda n: site(n).alpha == 7),
    ("network.slot_seconds", 7, lambda n: site(n).slot_seconds == 7),
    ("network.runtime", "onnx", "no real device"),
    ("network.compute", "per-model", "the compute of 'here' needs a restart"),
    ("network.inject_rtt", True, lambda n: n.upstream.peers["shop"].injected),
    ("network.catalog", "other.yaml", lambda n: held(n).accuracy == 9),
    ("network.nodes.2.name", "extra", lambda n: "extra" in n.upstream.peers),
    ("network.nodes.0.device", "edge", "the device of 'here' needs a restart"),
    ("network.nodes.0.memory_mb", 900, lambda n: reports.allocation(n)["budget_mb"] == 900),
    ("network.nodes.0.url", "http://127.0.0.2:8", "the address of 'here' needs a restart"),
    ("network.nodes.0.url", "http://127.0.0.1:PORT/a", "the url's path of 'here' needs a restart"),
    ("network.nodes.0.url", "https://127.0.0.1:PORT", "url's scheme of 'here' needs a restart"),
    (
        "network.nodes.1.url",
        "http://127.0.0.2:PORT",
        lambda n: "127.0.0.2" in n.upstream.peers["shop"].http.url,
    ),
    ("network.nodes.0.threads", 3, "the threads of 'here' needs a restart"),
    ("network.nodes.0.disk_mb", 5, lambda n: n.network.nodes["here"].disk_mb == 5),
    ("network.nodes.1.keys", [new_node_key()[1]], lambda n: not accepts_the_secret(n, "shop")),
    ("network.nodes.2.site", "here", lambda n: shown(n, "nodes", 2, "site") == "here"),
    ("network.nodes.2.replicas", 2, lambda n: "spare-2" in n.upstream.peers),
    (
        "network.links.0.between",
        ["spare", "here"],
        lambda n: shown(n, "links", 0, "between") == ("spare", "here"),
    ),
    ("network.links.0.rtt_ms", 33, lambda n: n.upstream.peers["shop"].rtt_ms == 33),
    ("network.links.0.mbit_s", 3, lambda n: shown(n, "links", 0, "mbit_s") == 3),
    ("network.tasks.1.name", "mice", lambda n: loaded(n, "mice")),
    ("network.tasks.1.models", "built", lambda n: held(n, "dogs") is not None),
    ("network.tasks.2.repository", "shop", lambda n: not held(n, "birds")),
    ("network.tasks.3.copies", 3, lambda n: site(n).models[0].max_copies == 3),
    ("network.tasks.2.variants", ["c"], lambda n: held(n, "birds").name == "c"),
    ("network.tasks.1.classes", ["dog"], lambda n: shown(n, "tasks", 1, "classes") == ("dog",)),
    ("network.tasks.1.shrink", False, lambda n: not n.network.tasks["dogs"].shrink),
    ("network.tasks.1.own_copy", True, lambda n: held(n, "dogs")),
    ("network.tasks.2.keep_most_accurate", True, lambda n: len(loaded(n, "birds")) == 2),
    ("network.tasks.3.alpha", 7, lambda n: site(n).alpha_of("fish") == 7),
    ("network.tasks.3.priority", 2, lambda n: site(n).priorities == {"fish": 2}),
    ("network.tasks.3.min_accuracy", 51, lambda n: shown(n, "tasks", 3, "min_accuracy")),
    ("network.tasks.3.max_latency_ms", 9, lambda n: shown(n, "tasks", 3, "max_latency_ms")),
    ("network.tasks.3.stay_at_site", True, lambda n: shown(n, "tasks", 3, "stay_at_site")),
    ("network.tasks.3.escalate", True, lambda n: shown(n, "tasks", 3, "escalate")),
    ("network.tasks.3.tiles", True, lambda n: shown(n, "tasks", 3, "tiles")),
    ("network.tasks.3.max_detections", 9, lambda n: shown(n, "tasks", 3, "max_detections")),
    ("network.tasks.3.max_overlap", 0.7, lambda n: shown(n, "tasks", 3, "max_overlap")),
    ("network.tasks.3.audit", 0.5, lambda n: "fish" in n.auditor.tasks),
    (
        "network.tasks.4.trial.models",
        "last",
        lambda n: loaded(n, "owls@trial")[0]["variant"] == "l",
    ),
    ("network.tasks.4.trial.sites", ["here"], lambda n: n.network.enters_at("owls@trial", "here")),
    ("network.clients.0.name", "door", lambda n: client(n).name == "door"),
    ("network.clients.0.tasks", ["dogs"], lambda n: not client(n).may_use("cats")),
    ("network.clients.0.operator", True, lambda n: client(n).is_operator),
    ("network.accept_old_proofs", False, lambda n: not n.upstream.peers["shop"].http._allows_old),
    ("network.clients.0.rps", 3, lambda n: client(n).rps == 3),
    (
        "network.clients.0.keys",
        [client_check(b"new")],
        lambda n: client(n, b"new") and not client(n),
    ),
    ("catalog.version", 2, "reads version 1, not 2"),
    ("catalog.labels", {"pets": ["ant"]}, lambda n: held(n).class_names == ("ant",)),
    in_model("name", "z"),
    in_model("accuracy", 9),
    in_model("memory_mb", 9),
    in_model("fps", {"edge": 9, "server": 9}),
    in_model("batch", {"server": 4}),
    in_model("load_ms", 1),
    in_model("input.shaped", True),
    in_model("input.max_stretch", 4),
    in_model("accuracy_at", {"here": 9}),
    in_model("tiled_accuracy_at", {"here": 9}),
    in_model("measured_on", "our cameras"),
    in_model("file", "z.onnx"),
    in_model("sha256", "b" * 64),
    in_model("built_in", "yolov4", family="built"),
    in_model("precision", "int8"),
    in_model("layout", "yolox"),
    in_model("labels", "coco"),
    in_model("source", "somewhere"),
    in_model("revision", "v2"),
    in_model("licence", "MIT"),
    *(in_model(f"calibration.{key}", 2) for key in "abc"),
    in_model("calibration.matched_to", "a"),
    in_model("input.size", 96, (96, 96)),
    in_model("input.resize", "letterbox"),
    in_model("input.fill", 9),
    in_model("input.channels", "bgr"),
    in_model("input.pixels", "0-255"),
    in_model("input.mean", [1, 2, 3], (1, 2, 3)),
    in_model("input.std", [1, 2, 3], (1, 2, 3)),
    in_model("input.filter", "bicubic"),
    in_model("input.crop_share", 0.5),
    in_model("output.names", ["x"], ("x",)),
    in_model("output.columns", ["x1", "y1", "x2", "y2"], ("x1", "y1", "x2", "y2")),
    in_model("output.units", "shares"),
    in_model("output.nms", False),
]


def keys_in(annotation, path):
    """The path of every key that holds a value, and not further keys."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            yield from [*keys_in(field.annotation, f"{path}.{name}")] or [f"{path}.{name}"]
    for argument in typing.get_args(annotation):
        yield from keys_in(argument, path)


def test_every_key_of_both_schemas_has_a_row():
    def without_positions(place):
        parts = [p for p in place.split(".") if not p.isdigit() and p not in ("own", "built")]
        return ".".join(parts)

    keys = {*keys_in(NetworkSpec, "network"), *keys_in(_CatalogFile, "catalog")}
    assert {without_positions(place) for place, _, _ in CHANGES} == keys


def changed(place, value):
    section = files = copy.deepcopy(FILES)
    *parents, key = place.split(".")
    for part in parents:
        section = section[int(part)] if part.isdigit() else section.setdefault(part, {})
    section[key] = value
    return files


async def eventually(condition):
    async with asyncio.timeout(20):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.002)


@pytest.mark.parametrize(("place", "value", "outcome"), CHANGES, ids=[row[0] for row in CHANGES])
def test_a_change_takes_effect_or_is_refused(tmp_path, monkeypatch, place, value, outcome):
    monkeypatch.setenv("INFIDA_HOME", str(tmp_path))
    port = free_base_port()

    def write(files):
        for name, content in files.items():
            (tmp_path / f"{name}.yaml").write_text(yaml.dump(content).replace("PORT", str(port)))

    async def run():
        settings = Settings(str(tmp_path / "network.yaml"), "here", port)
        node = Node(settings, before := settings.load_network(), Credentials("here", "secret"))
        node.access = Gateway(node, Access(Credentials("here", "secret"), None)).access
        running = asyncio.create_task(node.run())
        await eventually(lambda: held(node) and held(node, "birds"))
        assert isinstance(outcome, str) or not outcome(node)
        write(changed(place, value))
        await node.reloader.reload()
        problems = "".join(node.reloader.problems())
        if isinstance(outcome, str):
            assert outcome in problems and node.network is before
        else:
            assert not problems
            await eventually(lambda: held(node) and outcome(node))
        running.cancel()

    write(FILES | {"other": changed("catalog.models.own.0.accuracy", 9)["catalog"]})
    asyncio.run(run())
