from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from infida.api.access import Access
from infida.api.gateway import Gateway
from infida.api.server.head_cache import HeadCache
from infida.network import load_network
from infida.node.config.credentials import Credentials

KEY = "authorization: Bearer key"


def head(*lines, start="POST /infer?task=cats HTTP/1.1"):
    return "\r\n".join([start, *lines, "", ""]).encode()


@pytest.fixture
def heads():
    reloader = SimpleNamespace(listeners=[])
    node = SimpleNamespace(name="cloud", network=load_network("paper-2"), reloader=reloader)
    node.problem_sources, node.door = [], Mock()
    heads = HeadCache(Gateway(node, Access(Credentials("cloud", "secret"), "key")))
    # Whatever follows must not be taken for this one.
    assert heads[head(KEY, "content-length: 5")]
    return heads


def test_a_head_is_known_whatever_its_length_and_memory_stays_bounded(heads):
    for length in range(5000):
        route, body_bytes, _ = heads[head(f"Content-Length: {length}", KEY)]
        assert (body_bytes, route.head.query.task, route.head.query.via) == (length, "cats", ())
    assert len(heads) < 2500


def test_a_forwarded_head_carries_its_deadline_and_distance(heads):
    lines = ["x-infida-secret: secret", "x-infida-left-ms: 750", "x-infida-rtt-ms: 12.5"]
    route, _, _ = heads[head(*lines, "content-length: 5", start="POST /peer/infer?via=a HTTP/1.1")]
    assert (route.head.query.via, route.head.timeout_seconds, route.head.rtt_ms) == (
        ("a",),
        0.75,
        12.5,
    )


@pytest.mark.parametrize(
    "lines",
    [
        ["content-length: 5"],
        ["authorization: Bearer kez", "content-length: 5"],
        [KEY],
        [KEY, "content-length: 5", "content-length: 5"],
        [KEY, "content-length:7", "content-length: 5"],
        [KEY, "content-length: 5", "transfer-encoding: chunked"],
        [KEY, "content-length: 5", " folded"],
        [KEY, "content-length: -5"],
        [KEY, "x: y\ncontent-length: 9", "content-length: 5"],
        [KEY, "content-length: 5", "expect: 200-ok"],
        [KEY, "transfer-encoding: chunked"],
        [KEY, "content-length: 5", "transfer-encoding: chunked", "expect: 100-continue"],
        [KEY, "content-length: 5", "connection: close"],
        [KEY, "content-length: 5", "connection: upgrade", "upgrade: h2c"],
    ],
)
def test_a_head_without_the_key_or_with_other_framing_is_left_to_the_server(heads, lines):
    assert heads[head(*lines)] is None


@pytest.mark.parametrize(
    "start",
    [
        "GET /infer HTTP/1.1",
        "POST /infer HTTP/1.0",
        "POST /infer/ HTTP/1.1",
        "POST /infer?min_score=2 HTTP/1.1",
        "POST /peer/infer?via=a HTTP/1.1",
        "nonsense",
    ],
)
def test_so_is_any_other_request(heads, start):
    assert heads[head(KEY, "content-length: 5", start=start)] is None
