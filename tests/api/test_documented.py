"""What the docs and the OpenAPI page say that a route returns, it returns."""

import json
import re

import pytest

from infida.api.faces import schemas
from tests.live import ROOT, Cluster, chain, until

API = (ROOT / "docs/api.md").read_text()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    network = chain(rtts=(80,))
    network["tasks"][1]["classes"] = ["dog"]
    folder = tmp_path_factory.mktemp("documented")
    with Cluster(folder, network, holds={"edge": []}) as cluster:
        cluster.hold({"edge": ["cats/small"]})
        until(lambda: cluster.get("edge", "/allocation").json()["loaded"])
        yield cluster


def keys(value, path=""):
    """The path of every key at any depth, such as `.loaded.task`."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    if isinstance(value, dict):
        return {
            k for name, v in value.items() for k in {f"{path}.{name}"} | keys(v, f"{path}.{name}")
        }
    return set()


def section(title):
    return API.partition(f"\n## `{title}`\n")[2].partition("\n## ")[0]


def example(title):
    return json.loads(re.search(r"```json\n(.*?)```", section(title), re.DOTALL)[1])


def test_allocation_has_the_keys_of_the_docs_and_of_its_schema(cluster):
    answer = cluster.get("edge", "/allocation").json()
    assert [row["shared_by"] for row in answer["loaded"]] == [["cats", "dogs"]] * 2
    assert keys(example("/allocation")) <= keys(answer)
    assert keys(schemas.Allocation(**answer).model_dump()) == keys(answer)


def test_an_answer_has_the_keys_of_the_docs_and_of_its_schema(cluster):
    answer = cluster.infer("edge", explain=True).json()
    # An emulated answer has no image and no detections. Tests with real models check those.
    documented = example("/infer") | {"image": None, "detections": []}
    assert keys(documented) <= keys(answer)
    only_in_some = {"classes", "trial", "batch", "truncated", "tiles_skipped", "pieces"}
    only_in_some |= {"wants_full_frame", "warning"}
    assert keys(schemas.Inference(**answer).model_dump(exclude=only_in_some)) == keys(answer)
    table = section("/infer").partition("| Field |")[2]
    fields = re.findall(r"`(\w+)`", "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)))
    assert fields and answer["explain"]["reason"]
    assert set(fields) <= set(answer["explain"]["options"][0])


def test_every_route_that_the_docs_name_answers(cluster):
    pages = "".join((ROOT / "docs" / page).read_text() for page in ("api.md", "clients.md"))
    routes = set(re.findall(r"`GET (/[\w/]*)`", pages))
    assert len(routes) > 5
    assert {route for route in routes if not cluster.get("edge", route).is_success} == set()
    network = cluster.get("edge", "/network").json()
    assert {".nodes.url", ".links.between", ".tasks.path", ".tasks.inputs"} <= keys(network)
    assert network["tasks"][0]["repository_cost_ms"] > 0


def test_every_metric_that_the_docs_name_exists(cluster):
    page = (ROOT / "docs/monitoring.md").read_text().partition("| Metric, after")[2]
    first_cells = re.findall(r"^\| (`.*?) \|", page.partition("\n\n")[0], re.MULTILINE)
    documented = set(re.findall(r"`(\w+)`", "".join(first_cells)))
    shown = re.findall(r"^# TYPE infida_(\w+)", cluster.get("edge", "/metrics").text, re.MULTILINE)
    # tests/api/server/test_certificate.py has a node with TLS.
    assert documented and documented - {*shown} <= {"tls_certificate_expiry_timestamp_seconds"}
