import asyncio
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from infida import AsyncClient, Client, InfidaError
from infida.client import clients
from tests.live import free_base_port


@pytest.fixture
def server():
    """Gives its `script` of statuses and Retry-After values, one a request."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, retry_after = server.script.pop(0)
            self.send_response(status)
            self.send_header("retry-after", retry_after)
            self.end_headers()
            self.wfile.write(b'{"slot": 3}' if status == 200 else b'{"error": "busy"}')

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def waits(monkeypatch):
    waits = []
    monkeypatch.setattr(clients.time, "sleep", waits.append)
    return waits


def test_retries_wait_at_least_as_long_as_retry_after_asks(server, waits):
    server.script = [(503, "7"), (503, "Thu, 01 Jan 2015 00:00:00 GMT"), (200, "")]
    with Client(server.url) as node:
        assert node.allocation() == {"slot": 3}
    assert 7 <= waits[0] < 9 and waits[1:] == [0]


@pytest.mark.parametrize(
    ("script", "retries"), [([(503, "1")] * 4, 3), ([(400, "1")], 0), ([(503, "3600")], 0)]
)
def test_retries_are_bounded_and_only_for_what_may_pass(server, waits, script, retries):
    server.script = script[:]
    with Client(server.url) as node, pytest.raises(InfidaError, match="busy"):
        node.allocation()
    assert (len(waits), server.script) == (retries, [])


def test_the_async_client_retries_too(server):
    async def ask():
        async with AsyncClient(server.url) as node:
            return await node.allocation()

    server.script = [(503, "0"), (200, "")]
    assert asyncio.run(ask()) == {"slot": 3}


def test_a_node_that_is_not_there_is_named(waits):
    with (
        Client(f"127.0.0.1:{free_base_port()}") as node,
        pytest.raises(InfidaError, match="no node answers at") as raised,
    ):
        node.status()
    assert (raised.value.status, len(waits)) == (None, 3)


# The standard library and our dependencies are imported first, as they look at the real system.
LIKE_WINDOWS = """
import asyncio, multiprocessing, os, signal, sys, filelock, httpx, numpy, platformdirs, typer
sys.modules.update(dict.fromkeys(["uvloop", "resource", "fcntl", "termios", "pwd", "grp"]))
del signal.SIGHUP, signal.SIGKILL, os.nice, os.ctermid
import infida, infida.cli
print(infida.Client(sys.argv[1]).allocation())
infida.cli.build_app([])
sys.platform = "win32"
infida.cli.main(["node", "demo", "cloud"])
"""


def test_the_client_and_the_commands_need_no_module_that_windows_lacks(server):
    server.script = [(200, "")]
    command = [sys.executable, "-c", LIKE_WINDOWS, server.url]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "{'slot': 3}\n"), result.stderr
    assert "Docker or WSL" in result.stderr
