import asyncio
from functools import partial

import pytest

from infida_base.http.client import NO_ANSWER, HttpClient, await_response

OK = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nhi"
CHUNKED = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\nh\r\n1\r\ni\r\n0\r\n\r\n"


def converse(script, requests, ids=None):
    """The answers to some requests, and the connections used. None in `script` hangs up."""
    connections = []

    async def serve(reader, writer):
        connections.append(writer)
        while script and await reader.read(1000) and (answer := script.pop(0)):
            writer.write(answer)
            if answer.endswith(b"until closed"):
                break
        writer.close()

    async def ask():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            origin = HttpClient(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
            message, answers = origin.message(b"GET", b"/"), []
            for request_id in ids or [b""] * requests:
                send = partial(origin.send, request_id=request_id)
                answers.append(await await_response(send, message))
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


def response(body, *lines, status=b"200 OK"):
    head = [b"HTTP/1.1 " + status, *lines, b"content-length: %d" % len(body)]
    return b"\r\n".join([*head, b"", body])


@pytest.mark.parametrize("status", [b"100 Continue", b"102 Processing", b"103 Early Hints"])
def test_an_interim_response_is_skipped(status):
    interim = b"HTTP/1.1 %b\r\nlink: </a>\r\n\r\n" % status
    script = [interim * 2 + response(b"A"), response(b"B")]
    assert converse(script, 2) == ([(200, b"A"), (200, b"B")], 1)


def test_a_body_may_end_with_the_connection():
    script = [b"HTTP/1.0 200 OK\r\n\r\nuntil closed", OK]
    assert converse(script, 2) == ([(200, b"until closed"), (200, b"hi")], 2)


@pytest.mark.parametrize("extra", [response(b"stray"), b"HTTP/1.1 2", b"junk"])
def test_bytes_that_nobody_asked_for_close_the_connection(extra):
    assert converse([response(b"A") + extra, response(b"B")], 2) == ([(200, b"A"), (200, b"B")], 2)


def test_a_request_is_not_sent_again_once_its_response_has_begun():
    answers, connections = converse([OK, b"HTTP/1.1 200 until closed", OK], 2)
    assert (answers[1][0], connections) == (NO_ANSWER, 1)


def test_an_idle_timeout_that_crosses_a_request_is_retried():
    assert converse([OK, response(b"", status=b"408 Timeout"), OK], 2) == ([(200, b"hi")] * 2, 2)


def test_a_response_that_names_another_request_is_dropped():
    a, b = (response(name, b"X-Infida-Request: " + name) for name in (b"a", b"b"))
    assert converse([a, a, b], 2, [b"a", b"b"]) == ([(200, b"a"), (200, b"b")], 2)
    assert converse([a], 1, [b"b"])[0] == [(NO_ANSWER, b"the response was for another request")]
    # A node of an earlier release names none.
    assert converse([OK], 1, [b"b"])[0] == [(200, b"hi")]


@pytest.mark.parametrize(
    "answer",
    [
        b"SSH-2.0\r\n",
        OK[:-1],
        CHUNKED[:-5],
        b"HTTP/1.1 103 Early Hints\r\n\r\n",
        b"HTTP/1.1 101 Switching Protocols\r\n\r\n",
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: gzip\r\n\r\nuntil closed",
        response(b"hi", b"content-length: 3"),
        response(b"hi", b"transfer-encoding: chunked"),
    ],
)
def test_a_broken_answer_is_no_answer(answer):
    [(status, _)], _ = converse([answer], 1)
    assert status == NO_ANSWER
