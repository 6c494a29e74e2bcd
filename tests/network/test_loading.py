import codecs
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida.network import PRESETS, load_network
from infida_base.errors import InputError

CLEAN = """\
version: 1
alpha: 2
runtime: emulated
catalog: paper
nodes:
  - {name: edge, device: gtx-980, memory_mb: 1024}
  - {name: cloud, device: titan-rtx}
links:
  - {between: [edge, cloud], rtt_ms: 12}
tasks:
  - {name: café, models: yolov4, repository: cloud}
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "network.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_network(path)

    return load


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "---\n" + CLEAN.replace("\n", "  \n\n"),
        CLEAN.replace("nodes:", "Nodes:")
        .replace("rtt_ms", "RTT_ms")
        .replace("emulated", "Emulated"),
        CLEAN.replace("1024", "'1024.0'").replace("titan-rtx}", "titan-rtx, memory_mb: null}"),
        CLEAN.replace("{name: cloud, device: titan-rtx}", "{<<: {device: titan-rtx}, name: cloud}"),
    ],
)
def test_ordinary_spellings_read_like_the_clean_file(load, content):
    assert load(content).spec == load(CLEAN).spec


@pytest.mark.parametrize("name", ["no", "010", "3.10", "1e3", "null", "2024-01-01", "on"])
def test_names_stay_text(load, name):
    network = load(CLEAN.replace("edge", name).replace("café", name))
    assert network.route(name, name) == (name, "cloud")


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("memory_mb", "memory_md", 6, "did you mean 'memory_mb'?"),
        ("alpha: 2", "alpha: 2\nAlpha: 3", 3, "duplicate key, first on line 2"),
        ("[edge, cloud]", "[egde, cloud]", 9, "no node 'egde'; did you mean 'edge'?"),
        ("[edge, cloud]", "[edge, edge]", 9, "two different nodes"),
        ("rtt_ms: 12", "rtt_ms: -1", 9, "greater than or equal to 0 (found '-1')"),
        ("alpha: 2", "alpha: .inf", 2, "alpha: should be a valid number"),
        ("alpha: 2", "alpha: nan", 2, "alpha: should be a finite number"),
        ("1024", "4GB", 6, "memory_mb: should be a valid number"),
        ("titan-rtx}", "titan-rtx, memory_mb: 10}", 7, "repository 'cloud' needs 1009 MB"),
        ("name: cloud", "name: edge", 7, "'edge' is used twice"),
        ("gtx-980", "gtx980", 6, "did you mean 'gtx-980'?"),
        ("models: yolov4", "models: yolo4", 11, "did you mean 'yolov4'?"),
        ("models: yolov4", "models: yolov4, variants: [415p]", 11, "did you mean '416p'?"),
        (", repository: cloud", "", 11, "repository: this is required"),
        (
            "  - {between: [edge, cloud], rtt_ms: 12}\n",
            "",
            10,
            "task 'café' has no path from 'edge'",
        ),
        ("version: 1", "version:\xa01", 2, "non-breaking spaces"),
        ("version: 1", "version: 2", 1, "upgrade infida"),
        ("catalog: paper", "catalog: mine.yaml", 4, "there is no file"),
        ("runtime: emulated", "runtime: onnx", 11, "has figures but no model files"),
        ("  - {name: cloud", "\t- {name: cloud", 7, "not tabs"),
        ("1024}", "1024, url: 'edge:80'}", 6, "should look like http://host:8000"),
    ],
)
def test_a_fault_is_named_with_its_line(load, old, new, line, words):
    with pytest.raises(InputError) as raised:
        load(CLEAN.replace(old, new))
    assert f"line {line}: " in str(raised.value)
    assert words in str(raised.value)
    assert len(str(raised.value).splitlines()) == 1


def test_a_legacy_code_page_is_refused_rather_than_guessed(load):
    with pytest.raises(InputError, match="line 11: the text is not UTF-8"):
        load(CLEAN.encode("cp1252"))


def test_an_unknown_class_gets_a_suggestion(load):
    with pytest.raises(InputError, match="did you mean 'motorcycle'"):
        load(PRESETS["demo"].read_text().replace("motorcycle", "motorcylce"))


def test_aliases_cannot_unfold_without_bound(load):
    with pytest.raises(InputError, match="too large or too deeply nested"):
        load("nodes: &a [*a, *a]")


SCRAPS = st.sampled_from([*"[]{}:,-&*!|>'\"#%?\n\t\0 ", "null", "1e999", "<<: ", "- ", "\\U"])


@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), SCRAPS | st.text()), max_size=4
    )
)
def test_any_damage_gives_a_network_or_a_clean_error(load, edits):
    text = CLEAN
    for start, length, scrap in edits:
        text = text[:start] + scrap + text[start + length :]
    try:
        network = load(text)
    except InputError as error:
        assert "network.yaml" in str(error)
    else:
        assert all(network.site(node).budget_mb >= 0 for node in network.nodes)


def test_a_request_takes_the_least_rtt_path_and_not_the_fewest_hops(load):
    text = CLEAN.replace("links:", "  - {name: relay, device: gtx-980}\nlinks:").replace(
        "tasks:",
        "  - {between: [edge, relay], rtt_ms: 2}\n  - {between: [relay, cloud], rtt_ms: 3}\ntasks:",
    )
    network = load(text)
    assert network.route("edge", "café") == ("edge", "relay", "cloud")
    assert network.rtt_ms(network.route("edge", "café")) == 5


@pytest.mark.parametrize(
    ("alpha", "variant", "cost"), [(1, "3.99pruned", 116.7), (4, "512p", 225.4)]
)
def test_the_repository_holds_the_variant_that_is_cheapest_there(alpha, variant, cost):
    network = load_network("paper-2").with_settings(alpha=alpha)
    pinned = network.site("cloud").pinned["task-01"]
    rtt = network.rtt_ms(network.route("station-1", "task-01"))
    assert (pinned.variant, round(rtt + pinned.cost_ms(alpha), 1)) == (variant, cost)


def test_the_fingerprint_follows_the_content_and_not_the_spelling(load):
    clean = load(CLEAN).fingerprint
    assert load("# A comment.\n" + CLEAN.replace("12", "12.0")).fingerprint == clean
    assert load(CLEAN.replace("12", "13")).fingerprint != clean


@pytest.mark.parametrize(
    ("tasks", "variants", "keys", "words"),
    [
        (4097, 1, {}, "tasks: there are 4,097 tasks and trials, and a network may have 4,096"),
        (1, 256, {"audit": 0.1}, None),
        (1, 257, {"audit": 0.1}, "'t0' has 257 variants, and a task with audit may have 256"),
        (1, 257, {}, None),
        (1, 1025, {}, "'t0' has 1,025 variants, and a task may have 1,024"),
        (1, 1025, {"variants": ["v7"]}, None),
    ],
)
def test_tasks_and_variants_have_limits(tmp_path, tasks, variants, keys, words):
    figures = {"accuracy": 50, "memory_mb": 1, "fps": {"edge": 1}}
    catalog = {"models": {"family": [{"name": f"v{n}"} | figures for n in range(variants)]}}
    task = {"models": "family", "repository": "a"} | keys
    network = {
        "runtime": "emulated",
        "catalog": "c.yaml",
        "nodes": [{"name": "a", "device": "edge"}],
    }
    network["tasks"] = [{"name": f"t{n}"} | task for n in range(tasks)]
    (tmp_path / "c.yaml").write_text(json.dumps(catalog))
    (tmp_path / "n.yaml").write_text(json.dumps(network))
    if words is None:
        assert load_network(tmp_path / "n.yaml").written_tasks == ["t0"]
    else:
        with pytest.raises(InputError, match=words):
            load_network(tmp_path / "n.yaml")
