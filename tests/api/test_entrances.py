"""One table of cases, sent through every entrance. All must give the same outcome."""

import base64
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import httpx
import pytest

from tests.live import CATALOG, JPEG, PEER, Cluster, chain, until
from tests.proxy import proxy

KEY = "a-test-key"
TRACEPARENT = f"00-{'ab' * 16}-{'cd' * 8}-01"


@dataclass
class Case:
    status: int
    words: str = ""
    """In the error's message, or else the name of the variant that answers."""
    image: bytes = JPEG
    task: str = "cats"
    parameters: dict = field(default_factory=dict)
    key: str = KEY


CASES = {
    "plain": Case(200, "small"),
    "forwarded for accuracy": Case(200, "large", parameters={"min_accuracy": 70}),
    "no key": Case(401, "INFIDA_", key=""),
    "wrong key": Case(401, "INFIDA_", key="wrong"),
    "unknown task": Case(404, "unknown task 'cast'", task="cast"),
    "needs that nothing meets": Case(422, "min_accuracy=99", parameters={"min_accuracy": 99}),
    "too fast": Case(422, "max_latency_ms=1", parameters={"max_latency_ms": 1}),
    "accuracy out of range": Case(400, "from 0 to 100", parameters={"min_accuracy": 101}),
    "timeout too short": Case(400, "from 1000 to 60000", parameters={"timeout_ms": 999}),
    "no number": Case(400, "must be a number", parameters={"max_latency_ms": "nan"}),
    "no image": Case(400, "not an image", image=b"hello"),
    "unread format": Case(415, "PDF files are not read", image=b"%PDF-1.7"),
}


def native(case, body):
    query = {"task": case.task, **case.parameters}
    return {"url": "/infer", "params": query, **body}


def open_inference(case):
    tensor = {"name": "image", "shape": [1], "datatype": "BYTES"}
    inputs = [tensor | {"data": [base64.b64encode(case.image).decode()]}]
    body = {"inputs": inputs, "parameters": case.parameters}
    return {"url": f"/v2/models/{case.task}/infer", "json": body}


def from_peer(case, body):
    request = native(case, body) | {"url": "/peer/infer"}
    request["params"]["via"] = "below"
    secret = PEER if case.key == KEY else {"x-infida-secret": case.key}
    return request | {"headers": secret | {"x-infida-left-ms": "9000", "x-infida-rtt-ms": "0"}}


ENTRANCES = {
    "fast path": lambda case: native(case, {"content": case.image}),
    "fast path, form": lambda case: native(case, {"files": {"image": case.image}}),
    "fast path, large": lambda case: native(case, {"content": case.image + bytes(300_000)}),
    "ASGI, large form": lambda case: native(case, {"files": {"image": case.image + bytes(70_000)}}),
    "ASGI, chunked": lambda case: native(case, {"content": iter([case.image])}),
    "Open Inference": open_inference,
    "DeepStack": lambda case: (
        native(case, {"files": {"image": case.image}}) | {"url": "/v1/vision/detection"}
    ),
    "peer, fast path": lambda case: from_peer(case, {"content": case.image}),
    "peer, ASGI": lambda case: from_peer(case, {"content": iter([case.image])}),
}
every_entrance = pytest.mark.parametrize("entrance", ENTRANCES)


@pytest.fixture(scope="module")
def forwarded():
    """The headers of each inference request that reached the cloud."""
    return []


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, forwarded):
    def record(request, body):
        if request.path.startswith("/peer/infer"):
            forwarded.append(request.headers)
        return body

    # A model that takes 3 s lets a deadline pass, and a client hang up.
    network = chain(rtts=(40,))
    network["tasks"][1]["models"] = "slow"
    slow = {"name": "slow", "accuracy": 50, "memory_mb": 500, "fps": {"edge": 1, "server": 1 / 3}}
    folder, env = tmp_path_factory.mktemp("entrances"), {"INFIDA_API_KEY": KEY}
    catalog = {"models": CATALOG["models"] | {"slow": [slow]}}
    cluster = Cluster(folder, network, catalog=catalog, holds={"edge": ["cats/small"]}, env=env)
    cluster.http.headers["x-api-key"] = KEY
    with proxy(cluster.port("cloud"), cluster.base_port + 9, record):
        cluster.start("cloud", f"--port={cluster.base_port + 9}")
        with cluster:
            yield cluster
            assert "Traceback" not in cluster.log("edge")


def send(cluster, entrance, case, headers=None, timeout=30):
    request = ENTRANCES[entrance](case)
    request["headers"] = {"x-api-key": case.key, **request.get("headers", {}), **(headers or {})}
    with httpx.Client(base_url=cluster.url("edge"), trust_env=False, timeout=timeout) as http:
        return http.post(**request)


def counted(cluster, outcome):
    lines = cluster.get("edge", "/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if f'outcome="{outcome}"' in line)


@pytest.mark.parametrize("name", CASES)
def test_every_entrance_gives_the_same_outcome(cluster, name):
    case, outcomes = CASES[name], {}
    for entrance in ENTRANCES:
        # The entry node has checked the image, so a peer does not.
        if case.image is not JPEG and entrance.startswith("peer"):
            continue
        response = send(cluster, entrance, case)
        content = response.json()
        text = content.get("error") or content.get("parameters", content)["variant"]
        assert (response.status_code, case.words in text) == (case.status, True), (entrance, text)
        shared = ("content-type", "www-authenticate", "retry-after")
        same_text = None if case.status == 401 and entrance.startswith("peer") else text
        outcomes[entrance] = (same_text, *map(response.headers.get, shared))
    assert len({outcome[1:] for outcome in outcomes.values()}) == 1, outcomes
    assert len({outcome[0] for outcome in outcomes.values()} - {None}) == 1, outcomes


@every_entrance
def test_the_deadline_and_trace_context_are_forwarded(cluster, forwarded, entrance):
    case = Case(200, parameters={"min_accuracy": 70, "timeout_ms": 5000})
    assert send(cluster, entrance, case, {"traceparent": TRACEPARENT}).is_success
    assert forwarded[-1]["traceparent"] == TRACEPARENT
    assert 0 < int(forwarded[-1]["x-infida-left-ms"]) <= 5000 - 40


@every_entrance
@pytest.mark.parametrize("name", ["plain", "unknown task", "wrong key"])
def test_the_response_names_the_request(cluster, entrance, name):
    response = send(cluster, entrance, CASES[name], {"x-infida-request": "0123456789abcdef"})
    assert response.headers["x-infida-request"] == "0123456789abcdef"


def test_a_passed_deadline_gives_504(cluster):
    case = Case(504, task="dogs", parameters={"timeout_ms": 1000})
    with ThreadPoolExecutor(len(ENTRANCES)) as threads:
        responses = list(threads.map(lambda entrance: send(cluster, entrance, case), ENTRANCES))
    assert {(r.status_code, r.json()["error"]) for r in responses} == {
        (504, "no answer before the deadline; raise timeout_ms")
    }


@every_entrance
def test_a_client_that_hangs_up_is_dropped_and_counted(cluster, entrance):
    before = counted(cluster, "abandoned")
    with pytest.raises(httpx.ReadTimeout):
        send(cluster, entrance, Case(0, task="dogs"), timeout=httpx.Timeout(30, read=0.2))
    until(lambda: cluster.metric("edge", "infida_requests_in_flight") == 0)
    assert counted(cluster, "abandoned") - before == (not entrance.startswith("peer"))
