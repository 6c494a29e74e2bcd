import asyncio

import pytest

from infida_base.http.client import NO_ANSWER, HttpClient

OK = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nhi"
CHUNKED = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\nh\r\n1\r\ni\r\n0\r\n\r\n"


def converse(script, requests):
    """The answers to some requests, and the connections used. None in `script` hangs up."""
    connections = []

    async def serve(reader, writer):
        connections.append(writer)
        while script and await reader.read(1000) and (answer := script.pop(0)):
            writer.write(answer)
        writer.close()

    async def ask():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            origin = HttpClient(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
            answers = [await origin.request(origin.message(b"GET", b"/")) for _ in range(requests)]
            origin.close()
            await asyncio.sleep(0)
        return answers

    return asyncio.run(ask()), len(connections)


def test_a_connection_is_used_again():
    assert converse([OK, CHUNKED], 2) == ([(200, b"hi")] * 2, 1)


def test_a_stale_connection_is_retried_once():
    assert converse([OK, None, OK], 2) == ([(200, b"hi")] * 2, 2)
    assert converse([OK, None, None], 2) == (
        [(200, b"hi"), (NO_ANSWER, b"the connection was closed")],
        2,
    )


@pytest.mark.parametrize("answer", [b"SSH-2.0\r\n", OK[:-1]])
def test_a_broken_answer_is_no_answer(answer):
    [(status, _)], _ = converse([answer], 1)
    assert status == NO_ANSWER
