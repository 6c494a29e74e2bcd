"""The fast path takes only what a strict, independent parser reads as the same request."""

import asyncio
import types

import h11
import uvicorn
from hypothesis import given
from hypothesis import strategies as st
from uvicorn.server import ServerState

from infida.api.server.connection import Connection
from infida.api.server.fast_path import FastConnection
from infida.api.server.head_cache import HeadCache
from infida_base.http.write_batcher import WriteBatcher
from tests.fuzzing import cut, damaged, fuzz

CONFIG = uvicorn.Config(print, ws="none", log_config=None, interface="asgi3")
ID = b"x-infida-request"
LARGE = b"POST /infer HTTP/1.1\r\n\r\n" * 3000
HEADS = [
    b"POST /infer?task=a HTTP/1.1\r\nhost: a\r\nx-api-key: key\r\ncontent-length: %d\r\n\r\n",
    b"POST /peer/infer HTTP/1.1\r\nhost: a\r\nContent-Length: %d\r\n"
    b"x-infida-request: fedcba9876543210\r\nx-infida-secret: s\r\n\r\n",
]


class Recorder:
    """Stands in for the gateway, and records the requests that the fast path gives it."""

    def __init__(self):
        self.served, self.on_rights_changed = [], []

    def fast_route(self, path, query, headers):
        served, target = self.served, path.encode("latin-1") + b"?" * bool(query) + query

        class Route:
            is_question = False

            def ask_door(self, size):
                return None

            def admit(self, ticket):
                return types.SimpleNamespace(hold=lambda size: None)

            def start(self, body, done, request=None):
                self.body = body
                done(None)

            def response(self, outcome, more_headers):
                request_id = more_headers.removeprefix(ID + b": ").strip()
                served.append(
                    (target, headers | ({ID: request_id} if request_id else {}), self.body)
                )
                return b""

        return None if ID in headers else Route()


class Transport:
    def __getattr__(self, name):
        return lambda *arguments: None


def through_fast_path(packets, monkeypatch):
    def hand_over(connection, data):
        connection.uvicorn_idle = False

    async def run():
        gateway = Recorder()
        arguments = {"config": CONFIG, "server_state": ServerState(), "app_state": {}}
        connection = FastConnection(HeadCache(gateway), WriteBatcher(), **arguments)
        connection.connection_made(Transport())
        for packet in packets:
            connection.data_received(packet)
        return gateway.served

    monkeypatch.setattr(Connection, "data_received", hand_over)
    return asyncio.run(run())


def through_h11(stream):
    """The complete requests at the start of the stream."""
    while stream := stream.lstrip(b"\r\n"):
        parser, body = h11.Connection(h11.SERVER), b""
        parser.receive_data(stream)
        request = parser.next_event()
        while isinstance(event := parser.next_event(), h11.Data):
            body += event.data
        if not isinstance(event, h11.EndOfMessage):
            return
        headers = {name: value for name, value in request.headers if name != b"content-length"}
        yield request.target.removesuffix(b"?"), headers, body
        stream = parser.trailing_data[0]


@fuzz
@given(st.data())
def test_the_fast_path_agrees_with_h11(monkeypatch, data):
    packets = []
    for _ in range(data.draw(st.integers(1, 3))):
        body = data.draw(st.sampled_from([b"", b"image", b"\r\n\r\n", HEADS[0] % 0, LARGE]))
        head = data.draw(damaged(data.draw(st.sampled_from(HEADS)) % len(body)))
        packets += data.draw(cut(head + body))
    expected = through_h11(b"".join(packets))
    for request in through_fast_path(packets, monkeypatch):
        try:
            assert request == next(expected)
        except h11.RemoteProtocolError as error:
            # Like uvicorn, we do not insist on exactly one Host header. It does not affect framing.
            assert "Host" in str(error)
            return


def test_undamaged_requests_do_take_the_fast_path(monkeypatch):
    packets = [part for head in HEADS for part in (head % 5, b"ima", b"ge")]
    served = through_fast_path(packets, monkeypatch)
    assert len(served) == 2 and served == list(through_h11(b"".join(packets)))


def test_a_large_body_ends_at_its_length_although_the_next_request_is_in_the_same_packet(
    monkeypatch,
):
    packets = [HEADS[0] % len(LARGE) + LARGE[:9], LARGE[9:-5], LARGE[-5:] + HEADS[1] % 2, b"ab"]
    assert [body for _, _, body in through_fast_path(packets, monkeypatch)] == [LARGE, b"ab"]
