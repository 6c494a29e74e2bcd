"""The client against generated and damaged responses. FUZZ_EXAMPLES makes the run longer."""

import asyncio

from hypothesis import given
from hypothesis import strategies as st

from infida_base.http import client as module
from infida_base.http.client import NO_ANSWER, HttpClient
from tests.fuzzing import cut, damaged, fuzz


class Transport:
    """Stands in for the socket, so that the test decides exactly how the bytes arrive."""

    closed = False

    def write(self, data):
        pass

    def abort(self):
        self.closed = True

    def is_closing(self):
        return self.closed

    def get_extra_info(self, name):
        return None

    def get_write_buffer_size(self):
        return 0


def outcomes_of(scripts):
    """Send one request for each script of packets, and give what each request was told."""

    async def run():
        client, told = HttpClient("http://127.0.0.1:1"), [[] for _ in scripts]

        def connect(pending):
            connection = module._Connection(client)
            connection.connection_made(Transport())
            connection.start(pending)

        client._connect = connect
        for number, packets in enumerate(scripts):
            done = lambda *outcome, n=number: told[n].append(outcome)  # noqa: E731
            pending = client.send(b"request", done, b"%d" % number)
            connection = pending.connection
            for packet in packets:
                if not connection.transport.closed:
                    connection.data_received(packet)
            if connection.pending or connection.transport.closed:
                connection.connection_lost(None)
            pending.fail("no answer in time")
        return told

    return asyncio.run(run())


@st.composite
def responses(draw, body, request_id=None):
    """A valid response with this body, after any interim ones."""
    interim = st.sampled_from([b"100 Continue", b"103 Early Hints\r\nlink: </a>", b"199 X"])
    text = b"".join(b"HTTP/1.1 %b\r\n\r\n" % line for line in draw(st.lists(interim, max_size=2)))
    text += b"HTTP/1.1 200 OK\r\n" + draw(st.sampled_from([b"", b"Connection: close\r\n"]))
    text += b"" if request_id is None else b"x-infida-request: %b\r\n" % request_id
    chunked = b"Transfer-Encoding: chunked\r\n\r\n%x;a=b\r\n%b\r\n0\r\nx: y\r\n\r\n"
    framing = draw(st.sampled_from([b"Content-Length: %d\r\n\r\n%b", chunked, None]))
    return text + (framing % (len(body), body) if framing else b"\r\n" + body), bool(framing)


@fuzz
@given(st.data())
def test_each_request_gets_its_own_body_whatever_surrounds_it(data):
    scripts = []
    for number in range(3):
        text, sized = data.draw(responses(b"body %d" % number))
        stray, _ = data.draw(responses(b"stray"))
        text += stray[: data.draw(st.integers(0, len(stray)))] if sized else b""
        scripts.append(data.draw(cut(text)))
    assert outcomes_of(scripts) == [[(200, b"body %d" % number)] for number in range(3)]


@fuzz
@given(st.data())
def test_damage_to_one_response_never_reaches_the_next_request(data):
    first, _ = data.draw(responses(b"first", b"0"))
    second, _ = data.draw(responses(b"second", b"1"))
    told = outcomes_of([data.draw(cut(data.draw(damaged(first)))), data.draw(cut(second))])
    assert len(told[0]) == 1 and (told[0][0][0] == NO_ANSWER or told[0][0][0] >= 200)
    assert told[1] == [(200, b"second")]
