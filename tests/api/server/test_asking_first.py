"""A full node refuses from a request's head, and the connection stays in step."""

import socket
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida.api.server.refused_body import BadChunk, RefusedBody
from tests.fuzzing import cut
from tests.live import JPEG, Cluster, chain, until

IMAGE = JPEG.ljust(100_000, b"\0")
FORM = b'--b\r\nContent-Disposition: form-data; name="image"; filename="a"\r\n\r\n%b\r\n--b--'
ASKS, CHUNKED = "expect: 100-continue", "transfer-encoding: chunked"


def head(*lines, path="/infer?task=cats"):
    return "\r\n".join([f"POST {path} HTTP/1.1", "host: a", *lines, "", ""]).encode()


def chunked(*chunks, trailer=b""):
    return b"".join(b"%x;a=b\r\n%b\r\n" % (len(c), c) for c in chunks) + b"0\r\n%b\r\n" % trailer


class Wire:
    def __init__(self, cluster):
        self.socket = socket.create_connection(("127.0.0.1", cluster.port("cloud")), timeout=8)
        self._reader = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self.socket.close()

    def exchange(self, data):
        """The status and the headers of the next response."""
        self.socket.sendall(data)
        status = int(self._reader.readline().split()[1])
        lines = iter(lambda: self._reader.readline().decode().strip().lower(), "")
        headers = dict(line.split(": ", 1) for line in lines)
        self._reader.read(int(headers.get("content-length", 0)))
        return status, headers

    def is_in_step(self):
        return self.exchange(b"GET /healthz HTTP/1.1\r\nhost: a\r\n\r\n")[0] == 200


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """A node whose model for cats is flooded, and whose model for dogs is free."""
    network = chain(rtts=(1,), memory_mb=0, compute="per-model", slot_seconds=60)
    network["nodes"][0] |= {"name": "cloud", "memory_mb": 1000}
    network["nodes"][1]["name"] = "above"
    network["links"][0]["between"] = ["cloud", "above"]
    for task in network["tasks"]:
        task |= {"repository": "above", "stay_at_site": True, "own_copy": True}
    only = {"name": "slow", "accuracy": 50, "memory_mb": 100, "fps": {"edge": 2, "server": 2}}
    options = {"catalog": {"models": {"family": [only]}}}
    holds = {"cloud": ["cats/slow", "dogs/slow"]}
    with Cluster(tmp_path_factory.mktemp("full"), network, holds=holds, **options) as cluster:
        stop = threading.Event()

        def flood():
            with Wire(cluster) as wire:
                while not stop.wait(0.02):
                    wire.exchange(head(f"content-length: {len(JPEG)}") + JPEG)

        threads = [threading.Thread(target=flood) for _ in range(8)]
        for thread in threads:
            thread.start()
        yield cluster
        stop.set()
        for thread in threads:
            thread.join()


def refused(cluster, first, rest):
    """Send a head alone until it is refused. A few get through, as the queue moves on."""

    def attempt():
        with Wire(cluster) as wire:
            wire.socket.settimeout(0.5)
            try:
                status, headers = wire.exchange(first)
            except TimeoutError:
                return None
            if status != 503:
                return None
            wire.socket.settimeout(8)
            wire.socket.sendall(rest)
            assert wire.is_in_step()
            return headers

    return until(attempt)


@pytest.mark.parametrize(
    ("first", "rest"),
    [
        (head(ASKS, CHUNKED), chunked()),
        (head(ASKS, CHUNKED), chunked(IMAGE, b"0\r\n\r\n", trailer=b"a: b\r\n")),
        (head(f"content-length: {len(IMAGE)}"), IMAGE),
        (head(CHUNKED), chunked(IMAGE)),
        (head(CHUNKED, path="/v2/models/cats/infer"), chunked(b"{}")),
        (head(CHUNKED, path="/v1/vision/custom/cats"), chunked(FORM % IMAGE)),
    ],
    ids=["ends empty", "sends anyway", "large", "does not ask", "open inference", "deepstack"],
)
def test_the_refusal_comes_before_the_image(full, first, rest):
    headers = refused(full, first, rest)
    assert headers["retry-after"] == "1" and "connection" not in headers


def test_a_client_that_has_stated_a_length_is_told_to_close_and_not_to_send(full):
    assert (
        refused(full, head(ASKS, f"content-length: {len(IMAGE)}"), IMAGE)["connection"] == "close"
    )


@pytest.mark.parametrize(
    ("framing", "body"),
    [(CHUNKED, chunked(IMAGE)), (f"content-length: {len(IMAGE)}", IMAGE)],
    ids=["chunked", "with a length"],
)
def test_a_request_that_has_room_is_asked_for_its_image(full, framing, body):
    with Wire(full) as wire:
        assert wire.exchange(head(ASKS, framing, path="/infer?task=dogs"))[0] == 100
        assert wire.exchange(body)[0] == 200 and wire.is_in_step()


def test_many_questions_in_one_packet_are_answered_in_order_and_counted(full):
    def question(task, step="first", size=0):
        return head(f"x-infida-ask: {step}", f"content-length: {size}", path=f"/infer?task={task}")

    def shed():
        return full.metric("cloud", 'infida_requests_total{node="cloud",outcome="shed"')

    refused(full, question("cats"), b"")
    before, last = shed(), question("dogs")
    with Wire(full) as wire:
        wire.socket.sendall((question("cats") * 20 + question("dogs")) * 50 + last[:30])
        statuses = [wire.exchange(b"")[0] for _ in range(21 * 50)]
        assert statuses[20::21] == [204] * 50 and statuses.count(503) > 950
        assert shed() - before >= statuses.count(503)
        assert wire.exchange(last[30:] + question("dogs", "done", len(JPEG)) + JPEG)[0] == 204
        assert wire.exchange(b"")[0] == 200 and wire.is_in_step()


@given(st.data(), st.lists(st.binary(min_size=1, max_size=30), max_size=3), st.booleans())
def test_a_refused_body_ends_at_the_same_byte_however_it_is_cut(data, chunks, is_chunked):
    whole = chunked(*chunks) if is_chunked else b"".join(chunks)
    body, following = RefusedBody(None if is_chunked else len(whole)), None
    for piece in data.draw(cut(whole + b"0\r\n\r\nnext")):
        following = body.skip(piece) if following is None else following + piece
    assert following == b"0\r\n\r\nnext"


@pytest.mark.parametrize("start", [b"POST / HTTP/1.1\r\n", b"-1\r\n", b"0x1\r\n", b"1" * 5000])
def test_bytes_that_are_no_chunk_are_never_taken_for_a_request(start):
    with pytest.raises(BadChunk):
        RefusedBody(None).skip(start)
