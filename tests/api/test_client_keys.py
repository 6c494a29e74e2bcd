"""Keys for single applications: their tasks, their rate, what they see, and their rotation."""

import base64
import json

import httpx
import pytest
import yaml

from infida.api.keys.clients import Client
from infida.network.keys import client_check
from infida.network.schema import ClientSpec
from infida.node.exchange.errors import RequestError
from infida_base import clock
from tests.live import JPEG, Cluster, Traffic, chain, infida, until

FULL = {"x-api-key": "full-rights"}


def network(*clients):
    return chain(rtts=(), tasks=("cats", "dogs", "birds"), clients=list(clients))


def client(name, **limits):
    return {"name": name, "keys": [client_check(name.encode())], **limits}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    clients = [client("till", tasks=["birds", "dogs"]), client("any")]
    clients += [client(f"slow-{entrance}", rps=0.01) for entrance in ENTRANCES]
    folder, env = tmp_path_factory.mktemp("keys"), {"INFIDA_API_KEY": FULL["x-api-key"]}
    cluster = Cluster(folder, network(*clients), env=env)
    cluster.http.headers.update(FULL)
    with cluster:
        yield cluster
        assert "Traceback" not in cluster.log("cloud")


def call(cluster, key, method, path, **request):
    headers = {"authorization": f"Bearer {key}"} if key else {}
    return httpx.request(method, cluster.url("cloud") + path, headers=headers, **request)


def tensor():
    image = {"name": "image", "shape": [1], "datatype": "BYTES"}
    return {"inputs": [image | {"data": [base64.b64encode(JPEG).decode()]}]}


ENTRANCES = {
    "fast": lambda key, task: (key, f"/infer?task={task}", {"content": JPEG}),
    "large": lambda key, task: (key, f"/infer?task={task}", {"content": JPEG + bytes(100_000)}),
    "chunked": lambda key, task: (key, f"/infer?task={task}", {"content": iter([JPEG])}),
    "triton": lambda key, task: (key, f"/v2/models/{task}/infer", {"json": tensor()}),
    "deepstack": lambda key, task: (
        key,
        f"/v1/vision/detection?task={task}",
        {"files": {"image": JPEG}},
    ),
    "form": lambda key, task: (
        None,
        f"/v1/vision/custom/{task}",
        {"files": {"image": JPEG}, "data": {"api_key": key}},
    ),
}


def infer(cluster, entrance, key, task):
    key, path, request = ENTRANCES[entrance](key, task)
    return call(cluster, key, "POST", path, **request)


def counted(cluster, name, outcome):
    labels = f'client="{name}",node="cloud",outcome="{outcome}"'
    return cluster.metric("cloud", f"infida_client_requests_total{{{labels}}}")


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_a_key_allows_only_its_tasks(cluster, entrance):
    before = counted(cluster, "till", "ok"), counted(cluster, "till", "forbidden")
    cases = {("till", "dogs"): 200, ("till", "cats"): 403, ("till", "mice"): 403}
    cases |= {("any", "cats"): 200, ("any", "mice"): 404, ("full-rights", "cats"): 200}
    cases |= {("", "dogs"): 401, (client_check(b"till"), "dogs"): 401}
    assert {case: infer(cluster, entrance, *case).status_code for case in cases} == cases
    assert infer(cluster, entrance, "till", "mice").json()["tasks"] == ["birds", "dogs"]
    after = counted(cluster, "till", "ok"), counted(cluster, "till", "forbidden")
    assert after == (before[0] + 1, before[1] + 3)


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_over_its_rate_a_client_gets_429_and_is_never_admitted(cluster, entrance):
    name = f"slow-{entrance}"
    assert infer(cluster, entrance, name, "cats").status_code == 200
    admitted = cluster.metric("cloud", "infida_requests_total")
    for _ in range(2):
        refused = infer(cluster, entrance, name, "cats")
        assert refused.status_code == 429 and 30 < int(refused.headers["retry-after"]) <= 100
    assert cluster.metric("cloud", "infida_requests_total") == admitted
    assert counted(cluster, name, "limited") == 2


def test_a_request_that_names_no_task_is_for_the_clients_first(cluster):
    assert call(cluster, "till", "POST", "/infer", content=JPEG).json()["task"] == "birds"
    assert call(cluster, "till", "GET", "/network").json()["tasks"][0]["name"] == "birds"


def test_a_client_sees_no_other_task_and_no_status_on_any_route(cluster):
    paths = [*cluster.get("cloud", "/openapi.json").json()["paths"], "/", "/docs"]
    forbidden = set()
    for path in paths:
        for method in ("GET", "POST"):
            named = path.format(model="mice", task="mice")
            response = call(cluster, "till", method, named)
            assert "cats" not in response.text, path
            if "needs an operator's key" in response.text:
                forbidden.add(path)
    assert forbidden == {"/", "/allocation", "/metrics", "/status"}
    assert call(cluster, "till", "GET", "/v2/models/cats").status_code == 403
    assert call(cluster, "till", "GET", "/v2/models/dogs/config").status_code == 200
    assert call(cluster, "till", "POST", "/v1/vision/custom/list").json()["models"] == [
        "dogs",
        "birds",
    ]


def test_the_rate_holds_over_time_and_through_a_change_to_the_file(monkeypatch):
    limited, spec, passed = Client("a"), ClientSpec(name="a", rps=5), 0
    for step in range(1000):
        monkeypatch.setattr(clock, "now", lambda step=step: 100 + step / 100)
        limited.configure(spec)
        try:
            limited.take_turn()
            passed += 1
        except RequestError as error:
            assert error.body["retry_after_seconds"] == 1
    assert passed == 5 * 10 + 5


@pytest.mark.slow
def test_keys_are_added_rotated_and_removed_on_a_running_node(tmp_path):
    def keys(*arguments):
        result = infida("keys", arguments[0], cluster.source, *arguments[1:])
        assert result.returncode == 0, result.stderr
        return {"x-api-key": result.stdout.removesuffix("\n")}

    def status(key):
        return cluster.infer("cloud", headers=key).status_code

    with Cluster(tmp_path, chain(rtts=())) as cluster:
        assert status({}) == 200
        first = keys("client", "till", "--task=dogs")
        until(lambda: status({}) == 401)
        with Traffic(cluster.url("cloud"), headers=first) as old:
            second = keys("client", "till")
            until(lambda: status(second) == 200)
        with Traffic(cluster.url("cloud"), headers=second) as new:
            keys("retire", "till")
            until(lambda: status(first) == 401)
        assert set(old.statuses) == set(new.statuses) == {200}
        flags = f"--url={cluster.url('cloud')}", "--rps=20", "--warmup=0", "--duration=1", "--json"
        load = infida("load", *flags, env={"INFIDA_API_KEY": second["x-api-key"]})
        assert json.loads(load.stdout)["ok"] > 0, load.stderr
        written = yaml.safe_load(cluster.source.read_text())
        written["clients"][0]["tasks"] = ["cats"]
        cluster.write(written)
        until(lambda: cluster.infer("cloud", headers=second).json()["task"] == "cats")
    assert second["x-api-key"] not in cluster.source.read_text() + cluster.log("cloud")
