"""Bad input, limits and access, on a pair of emulated nodes."""

import base64
import json
import re
import resource
import socket
import subprocess
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPResponse
from itertools import accumulate, pairwise

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from infida.api.form_keys import MAX_BYTES_BEFORE_KEY, MAX_WAITING_BYTES
from infida.api.uploads import MAX_BODY_BYTES
from tests.integrations.nginx import certificate
from tests.live import JPEG, PEER, SECRET, Cluster, chain, infida, until

KEY = "a-test-key"
ODD = '<b>"{x}\\ é/%&=$'


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    network = chain(rtts=(1,), tasks=("cats", ODD))
    cluster = Cluster(
        tmp_path_factory.mktemp("guards"), network, "--log-level=debug", env={"INFIDA_API_KEY": KEY}
    )
    cluster.http.headers["x-api-key"] = KEY
    with cluster:
        yield cluster
        logs = cluster.log("edge") + cluster.log("cloud")
    assert "Traceback" not in logs
    assert KEY not in logs and SECRET not in logs


def exchange(cluster, *pieces):
    """Send raw bytes, and return the first answer's status and JSON."""
    with socket.create_connection(("127.0.0.1", cluster.port("edge")), timeout=30) as connection:
        for piece in pieces:
            connection.sendall(piece)
        with connection.makefile("rb") as reader:
            status = int(reader.readline().split()[1])
            headers = dict(line.lower().split(b": ", 1) for line in iter(reader.readline, b"\r\n"))
            return status, json.loads(reader.read(int(headers[b"content-length"])))


def head(*lines):
    return "\r\n".join(["POST /infer HTTP/1.1", f"x-api-key: {KEY}", *lines, "", ""]).encode()


@pytest.mark.parametrize(
    ("parameters", "body", "status", "words"),
    [
        ({"task": "cast"}, JPEG, 404, "use one of: cats"),
        ({}, b"", 400, "empty"),
        ({}, b"hello", 400, "not an image"),
        ({}, b"\0\0\0\x18ftypcrx " + bytes(50), 415, "camera RAW"),
        ({}, b"--x\r\nbroken", 400, "form"),
        ({"min_score": "nan"}, JPEG, 400, "min_score must be a number from 0 to 1"),
        ({"min_acuracy": 5}, JPEG, 400, "did you mean 'min_accuracy'?"),
        ({"x": "y" * 3000}, JPEG, 400, "the query is over"),
        ({"explain": "maybe"}, JPEG, 400, "true or false"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_gets_json_that_names_the_cause(cluster, parameters, body, status, words):
    response = cluster.infer("edge", body, **parameters)
    assert response.status_code == status
    assert words in response.json()["error"]


def test_unknown_routes_and_methods_get_json_too(cluster):
    for path, status in (("/nowhere", 404), ("/infer", 405), ("/static/..%2Fapp.py", 404)):
        response = cluster.get("edge", path)
        assert (response.status_code, list(response.json())) == (status, ["error"])
    assert exchange(cluster, b"\x16\x03\x01 hello")[0] == 400


def test_an_image_may_come_raw_chunked_or_in_a_form_under_any_content_type(cluster):
    wrong = {"content-type": "multipart/form-data; boundary=other"}
    for request in (
        {"content": JPEG, "headers": wrong},
        {"content": iter([JPEG[:2], JPEG[2:]])},
        {"files": {"anything": ("a.png", JPEG, "text/plain")}, "data": {"note": "hi"}},
        {"files": {"image": (None, JPEG)}},
    ):
        assert cluster.post("edge", "/infer", **request).status_code == 200
    two = cluster.post("edge", "/infer", files={"a": JPEG, "b": JPEG})
    assert "holds 2 files" in two.json()["error"]


@pytest.mark.parametrize("padding", [0, 100_000])
def test_an_offer_to_upgrade_to_http2_is_passed_over(cluster, padding):
    offer = ["connection: Upgrade, HTTP2-Settings", "upgrade: h2c", "http2-settings: AA"]
    body = JPEG + bytes(padding)
    assert exchange(cluster, head(f"content-length: {len(body)}", *offer) + body)[0] == 200


def test_pipelined_requests_are_answered_in_order(cluster):
    bodies = [JPEG, b"no image", JPEG + bytes(100_000), JPEG]
    requests = [head(f"content-length: {len(body)}") + body for body in bodies]
    with socket.create_connection(("127.0.0.1", cluster.port("edge")), timeout=30) as connection:
        connection.sendall(b"".join(requests) + head("connection: close"))
        answers = b"".join(iter(lambda: connection.recv(65_536), b""))
    assert re.findall(rb"HTTP/1.1 (\d+)", answers) == [b"200", b"400", b"200", b"200", b"400"]


def sized(body, *lines):
    return head(f"content-length: {len(body)}", *lines) + body


REQUESTS = {
    sized(JPEG): b"200",
    sized(JPEG + b"\r\n\r\n" + sized(JPEG)): b"200",
    sized(JPEG + bytes(70_000)): b"200",
    sized(b"no image"): b"400",
    sized(b""): b"400",
    sized(JPEG).replace(KEY.encode(), b"wrong"): b"401",
    head("transfer-encoding: chunked") + b"%x\r\n%b\r\n0\r\n\r\n" % (len(JPEG), JPEG): b"200",
    b"GET /healthz HTTP/1.1\r\n\r\n": b"200",
}


@given(st.lists(st.sampled_from(list(REQUESTS)), max_size=5), st.data())
def test_however_requests_are_cut_into_packets_each_gets_its_answer_in_order(
    cluster, requests, data
):
    requests = [*requests, head("connection: close")]
    stream, ends = b"".join(requests), list(accumulate(map(len, requests)))
    cuts = data.draw(st.sets(st.sampled_from(ends) | st.integers(0, len(stream)), max_size=6))
    with socket.create_connection(("127.0.0.1", cluster.port("edge")), timeout=30) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start, end in pairwise(sorted({0, *cuts, len(stream)})):
            connection.sendall(stream[start:end])
            # By its answer on another connection, the node has had a turn to read this piece.
            cluster.get("edge", "/healthz")
        answers = b"".join(iter(lambda: connection.recv(65_536), b""))
    expected = [REQUESTS.get(request, b"400") for request in requests]
    assert re.findall(rb"HTTP/1.1 (\d+)", answers) == expected


def test_small_and_streamed_requests_get_the_same_answer_and_headers(cluster):
    for parameters in ({"min_accuracy": 70}, {"min_accuracy": 99}, {"task": "none"}):
        small, streamed = (
            cluster.infer("edge", image, **parameters) for image in (JPEG, JPEG + bytes(70_000))
        )
        assert small.status_code == streamed.status_code
        assert small.json() | {"timing_ms": 0} == streamed.json() | {"timing_ms": 0}
        assert set(small.headers) == set(streamed.headers) - {"date"}


def test_an_oversized_body_is_refused_before_it_is_sent(cluster):
    status, answer = exchange(cluster, head(f"content-length: {MAX_BODY_BYTES + 1}"))
    assert (status, answer["error"]) == (
        413,
        "the body is over the limit of 64 MB; send a smaller one",
    )


def test_an_oversized_chunked_body_is_cut_off_at_the_limit(cluster):
    chunk = b"100000\r\n" + bytes(1 << 20) + b"\r\n"
    assert exchange(cluster, head("transfer-encoding: chunked"), *[chunk] * 65)[0] == 413


def test_endless_headers_are_refused(cluster):
    assert exchange(cluster, b"GET / HTTP/1.1\r\nx: " + b"a" * 70_000)[0] == 431
    assert exchange(cluster, head("x: " + "a" * 70_000))[0] == 431
    assert exchange(cluster, head("content-length: " + "0" * 5000))[0] == 400


@pytest.mark.slow
def test_stalled_headers_and_uploads_time_out(cluster):
    address = ("127.0.0.1", cluster.port("edge"))
    with (
        socket.create_connection(address, timeout=30) as idle,
        socket.create_connection(address, timeout=30) as stalled_head,
    ):
        idle.sendall(sized(JPEG))
        assert idle.recv(1000).startswith(b"HTTP/1.1 200")
        idle.sendall(b"\r\n")
        stalled_head.sendall(b"POST /infer HTTP/1.1\r\nx-")
        assert exchange(cluster, head("content-length: 1000"), JPEG[:10])[0] == 408
        assert stalled_head.recv(1000).startswith(b"HTTP/1.1 408")
        # A blank line is not the start of a request.
        idle.sendall(sized(JPEG))
        assert idle.recv(1000).startswith(b"HTTP/1.1 200")


def test_the_api_key_guards_everything_but_the_health_probes(cluster):
    url = cluster.url("edge")
    paths = [*cluster.get("edge", "/openapi.json").json()["paths"], "/", "/docs", "/static/app.js"]
    paths += ["/openapi.json", "/nowhere"]
    with httpx.Client(headers={"authorization": "Bearer wrong", **PEER}) as stranger:
        statuses = {
            p: [stranger.request(m, url + p).status_code for m in ("GET", "POST")] for p in paths
        }
    assert {path for path, found in statuses.items() if 401 not in found} == {
        "/healthz",
        "/readyz",
        "/v2/health/live",
        "/v2/health/ready",
        "/v1/server/status/ping",
        "/v1/status/ping",
        "/v1/status/updateavailable",
    }


@pytest.mark.parametrize("spelling", ["{}%0A", "{}%0D%0A", "{}/", "{}%2F", "/{}", "/healthz/..{}"])
def test_no_spelling_of_a_path_gets_around_the_key(cluster, spelling):
    paths = ["/v1/vision/custom/list", "/allocation", "/v2/models/cats", "/infer", "/peer/status"]
    for method in ("GET", "POST"):
        for path in map(spelling.format, paths):
            status, answer = exchange(cluster, f"{method} {path} HTTP/1.1\r\n\r\n".encode())
            # These spellings name a task for the route that takes only POST.
            assert status == 401 or (status, method) == (405, "GET"), (method, path, answer)


@pytest.mark.parametrize(
    "value", [f"Bearer {KEY}", f"Basic {base64.b64encode(f'anyone:{KEY}'.encode()).decode()}"]
)
def test_the_key_is_taken_as_a_bearer_token_or_a_browsers_password(cluster, value):
    assert httpx.get(f"{cluster.url('edge')}/", headers={"authorization": value}).is_success


def test_a_deepstack_client_sends_the_key_in_its_form(cluster):
    url = f"{cluster.url('edge')}/v1/vision/detection"
    answers = [httpx.post(url, data={"api_key": key}, files={"image": JPEG}) for key in (KEY, "")]
    assert [(a.status_code, a.json()["success"]) for a in answers] == [(200, True), (401, False)]


def deepstack(*parts):
    """A request with these parts of a form, in this order."""
    body = b"".join(b"--b\r\nContent-Disposition: form-data; %b\r\n" % part for part in parts)
    body += b"--b--\r\n"
    return b"POST /v1/vision/detection HTTP/1.1\r\ncontent-length: %d\r\n\r\n%b" % (len(body), body)


KEY_PART = b'name="api_key"\r\n\r\n' + KEY.encode()
IMAGE_PART = b'name="image"; filename="a"\r\n\r\n' + JPEG


def test_only_so_much_of_a_form_may_come_before_its_key(cluster):
    large = IMAGE_PART + bytes(MAX_BYTES_BEFORE_KEY + (1 << 20))
    assert exchange(cluster, deepstack(KEY_PART, large))[0] == 200
    status, answer = exchange(cluster, deepstack(large, KEY_PART))
    assert (status, "before the image" in answer["error"]) == (413, True)


@pytest.mark.parametrize(
    ("strangers", "sent"), [(100, 0), (MAX_WAITING_BYTES // 8_000_000 + 2, 8e6)]
)
def test_strangers_uploads_take_nothing_from_a_client_with_the_key(cluster, strangers, sent):
    unfinished = deepstack(IMAGE_PART + bytes(int(sent))).partition(b"\r\n\r\n")
    with ExitStack() as stack:
        for _ in range(strangers):
            stranger = socket.create_connection(("127.0.0.1", cluster.port("edge")))
            stack.enter_context(stranger).sendall(
                b"".join(unfinished[:2]) + unfinished[2][: int(sent)]
            )
        assert cluster.metric("edge", "infida_requests_in_flight") == 0
        assert exchange(cluster, deepstack(KEY_PART, IMAGE_PART))[0] == 200
        assert exchange(cluster, deepstack(IMAGE_PART + bytes(500_000), KEY_PART))[0] == 200
        assert cluster.infer("edge").is_success


def test_strangers_connections_leave_sockets_for_clients_with_the_key(tmp_path, monkeypatch):
    few_files = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (128, 128))
    cluster = Cluster(tmp_path, chain(rtts=()), env={"INFIDA_API_KEY": KEY})
    with monkeypatch.context() as patch:
        patch.setattr(subprocess, "Popen", partial(subprocess.Popen, preexec_fn=few_files))
        cluster.start("cloud")

    def connect():
        address = ("127.0.0.1", cluster.port("cloud"))
        return stack.enter_context(socket.create_connection(address, timeout=30))

    def status(connection, request):
        connection.sendall(request)
        with closing(HTTPResponse(connection)) as response:
            response.begin()
            return response.read() and response.status

    with cluster, ExitStack() as stack:
        clients = {connect(): request for request in (sized(JPEG), deepstack(KEY_PART, IMAGE_PART))}
        assert [status(*client) for client in clients.items()] == [200, 200]
        for _ in range(200):
            assert status(connect(), b"GET /healthz HTTP/1.1\r\n\r\n") == 200
        clients[connect()] = sized(JPEG)
        assert [status(*client) for client in clients.items()] == [200, 200, 200]


@pytest.mark.parametrize("path", ["infer", "probes", "advert", "status", "models/x"])
def test_peer_routes_need_the_peer_secret_and_not_the_key(cluster, path):
    for send in (cluster.get, cluster.post):
        assert send("edge", f"/peer/{path}", headers={"x-infida-secret": KEY}).status_code == 401


def test_a_client_cannot_pose_as_a_forwarded_request(cluster):
    headers = {**PEER, "x-infida-rtt-ms": "500", "x-infida-left-ms": "0"}
    assert cluster.infer("cloud", headers=headers, via="edge").json()["path"] == ["cloud"]


def test_a_request_that_comes_round_again_is_stopped(cluster):
    headers = {**PEER, "x-infida-rtt-ms": "1", "x-infida-left-ms": "1000"}
    response = cluster.post("edge", "/peer/infer?via=edge&via=cloud", content=JPEG, headers=headers)
    assert response.status_code == 508


AMOUNT = st.floats() | st.floats(0, 1e15) | st.floats(0, 100) | st.sampled_from([0, None, "x"])
SANE = st.floats(0, 1e15) | st.floats(0, 100)
PROBE = st.fixed_dictionaries(
    {
        "task": st.sampled_from(["cats", "cats", "unknown"]),
        "entry": st.sampled_from(["edge", "cloud", "unknown"]),
        "demand_rps": SANE,
    },
    optional={"rtt_ms": AMOUNT, "rungs": st.lists(st.tuples(SANE, SANE), max_size=3)},
)


@given(st.lists(PROBE, max_size=2), st.sampled_from([0.5, 0.5, 0.5, -1]))
def test_any_control_message_gets_replies_or_a_clean_error(cluster, probes, seconds):
    body = json.dumps({"probes": probes, "seconds": seconds, "hops": 1})
    response = cluster.post("edge", "/peer/probes", content=body, headers=PEER)
    if response.is_success:
        assert len(response.json()) == len(probes)
    else:
        assert response.json()["error"].startswith("bad control message")


def test_an_odd_name_stays_text_in_queries_and_metrics(cluster):
    assert cluster.infer("edge", task=ODD, min_accuracy=60).json()["task"] == ODD
    cluster.infer("edge", task="made-up")
    families = text_string_to_metric_families(cluster.get("edge", "/metrics").text)
    tasks = {sample.labels.get("task") for family in families for sample in family.samples}
    assert tasks == {None, "", "cats", ODD}


def test_a_node_refuses_a_public_address_without_a_secret():
    result = infida("node", "paper-2", "cloud", "--host=0.0.0.0")
    assert result.returncode == 2
    assert "set INFIDA_PEER_SECRET" in result.stderr


def test_nodes_with_different_secrets_say_so(tmp_path):
    cluster = Cluster(tmp_path, chain(rtts=(1,), memory_mb=0))
    cluster.start("cloud", env={"INFIDA_PEER_SECRET": "another"})
    cluster.start("edge")
    with closing(cluster):
        until(lambda: "same INFIDA_PEER_SECRET" in cluster.log("edge"))
        assert cluster.infer("edge").status_code == 503


@pytest.mark.slow
def test_nodes_talk_over_tls_and_check_the_certificate(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    certificate(tmp_path)
    network = chain(rtts=(1,))
    cluster = Cluster(tmp_path, network, holds={})
    network["nodes"][1]["url"] = cluster.url("cloud").replace("http", "https")
    cluster.write(network)
    cluster.start("cloud", f"--tls-cert={cert}", f"--tls-key={key}")
    cluster.start("edge")
    with closing(cluster):
        until(lambda: "CERTIFICATE_VERIFY_FAILED" in "".join(cluster.status("edge")["problems"]))
        cluster.kill("edge")
        cluster.start("edge", env={"INFIDA_CA_FILE": str(cert)})
        until(lambda: cluster.served_by("edge") == "cloud")
