"""No request waits on a connection that has died without notice, and DNS may be lost."""

import asyncio
import contextlib
import socket
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from infida import AsyncClient, Client, InfidaError
from infida_base import clock
from infida_base.http import addresses
from infida_base.http.client import NO_ANSWER, HttpClient
from tests.certificates import write_certificate
from tests.live import Cluster, chain, until
from tests.nat import Nat

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's socket filters")


@contextlib.contextmanager
def serving(host="127.0.0.1", port=0, tls_folder=None):
    """Answers with its own address. `hang_ups` requests get no answer, and `held` ones wait."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            server.callers.append(self.client_address)
            if server.hang_ups:
                server.hang_ups -= 1
                self.close_connection = True
                return
            server.released.wait(60)
            body = b'{"at": "%b"}' % host.encode()
            head = b"HTTP/1.1 200 OK\r\nconnection: %b\r\ncontent-length: %d\r\n\r\n"
            self.wfile.write(head % (server.connection, len(body)) + body)

    with ThreadingHTTPServer((host, port), Handler) as server:
        server.callers, server.hang_ups, server.connection = [], 0, b"keep-alive"
        server.released, server.handle_error = threading.Event(), lambda *_: None
        server.released.set()
        if tls_folder:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls_folder / "cert.pem", tls_folder / "key.pem")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextlib.contextmanager
def fast_client(url):
    """`ask(n)` sends n requests at once, and gives the set of their answers."""

    async def create():
        return HttpClient(url)

    async def ask(count):
        async with asyncio.timeout(30):
            requests = (client.request(client.message(b"GET", b"/")) for _ in range(count))
            return set(await asyncio.gather(*requests))

    async def close():
        client.close()
        await asyncio.sleep(0.01)

    with asyncio.Runner() as runner:
        client = runner.run(create())
        try:
            yield lambda count=1: runner.run(ask(count))
        finally:
            runner.run(close())


@contextlib.contextmanager
def python_client(url):
    with Client(url, retries=1, timeout=30) as client:
        yield lambda: answer_from(client.status()["at"])


@contextlib.contextmanager
def async_client(url):
    with asyncio.Runner() as runner:
        client = AsyncClient(url, retries=1, timeout=30)
        try:
            yield lambda: answer_from(runner.run(client.status())["at"])
        finally:
            runner.run(client.close())


CLIENTS = [fast_client, python_client, async_client]


def answer_from(host="127.0.0.1"):
    return {(200, b'{"at": "%b"}' % host.encode())}


@pytest.fixture
def skip_ahead(monkeypatch):
    def skip_ahead(seconds):
        monkeypatch.setattr(clock, "now", lambda before=clock.now: before() + seconds)

    return skip_ahead


@pytest.fixture
def dns(monkeypatch):
    """`node.test` has the addresses in `dns.answer`. With None there, the lookup fails."""
    real = socket.getaddrinfo

    def dns(host, port, *arguments, **keywords):
        if host not in ("node.test", b"node.test"):
            return real(host, port, *arguments, **keywords)
        dns.may_answer.wait(60)
        if dns.answer is None:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return [entry for each in dns.answer for entry in real(each, port, *arguments, **keywords)]

    dns.answer, dns.may_answer = ["127.0.0.1"], threading.Event()
    dns.may_answer.set()
    monkeypatch.setattr(socket, "getaddrinfo", dns)
    monkeypatch.setenv("no_proxy", "*")
    yield dns
    addresses.last_connected.clear()


def test_connections_that_were_idle_are_not_used_again(skip_ahead):
    with serving() as server, Nat(server.server_port) as nat, fast_client(nat.url) as ask:
        assert ask(4) == answer_from()
        nat.change_address()
        skip_ahead(20)
        assert ask(4) == answer_from()


def test_one_lost_connection_ends_the_idle_ones():
    with serving() as server, fast_client(f"http://127.0.0.1:{server.server_port}") as ask:
        ask(4)
        before, server.hang_ups = set(server.callers), 1
        assert ask() == ask(4) == answer_from()
        assert before.isdisjoint(server.callers[-5:])


def test_heartbeats_keep_one_spare_connection_in_use(monkeypatch):
    with serving() as server, fast_client(f"http://127.0.0.1:{server.server_port}") as ask:
        for second in range(13):
            monkeypatch.setattr(clock, "now", lambda second=second: second)
            ask(1 if second else 4)
        first, later = set(server.callers[:4]), set(server.callers[-6:])
        assert len(later) == 2 and later < first


def each_client_at_once(check):
    """These checks wait for seconds, so they share the wait."""
    with ThreadPoolExecutor() as threads:
        list(threads.map(check, CLIENTS))


@pytest.mark.slow
def test_every_client_survives_a_nat_that_forgets_idle_connections():
    def check(client):
        with serving() as server, Nat(server.server_port, 5) as nat, client(nat.url) as ask:
            ask()
            until(lambda: not nat._live)
            assert ask() == answer_from()

    each_client_at_once(check)


@pytest.mark.slow
@needs_linux
@pytest.mark.parametrize("moment", ["before the request", "while it waits"])
def test_every_client_sends_again_when_its_packets_get_no_reply(moment):
    def check(client):
        def change_while_it_waits():
            until(lambda: len(server.callers) == 2)
            # Long enough for the request to be acknowledged, so that only a probe shows the loss.
            threading.Event().wait(0.5)
            nat.change_address()
            server.released.set()

        with (
            serving() as server,
            Nat(server.server_port, acknowledges=False) as nat,
            client(nat.url) as ask,
        ):
            ask()
            if moment == "before the request":
                nat.change_address()
            else:
                server.released.clear()
                threading.Thread(target=change_while_it_waits).start()
            assert (ask(), nat.connections) == (answer_from(), 2)

    each_client_at_once(check)


@pytest.mark.slow
def test_a_node_forwards_after_a_burst_and_a_pause_behind_nat(tmp_path):
    cluster = Cluster(tmp_path, chain(rtts=(50,), memory_mb=0, slot_seconds=600))
    with Nat(behind := cluster.base_port + 9, idle_seconds=6, port=cluster.port("cloud")) as nat:
        cluster.start("cloud", f"--port={behind}")
        with cluster, ThreadPoolExecutor(8) as threads:

            def burst():
                return set(threads.map(lambda _: cluster.infer("edge").status_code, range(8)))

            assert burst() == {200}
            pause_ends = clock.now() + 7
            until(lambda: clock.now() > pause_ends)
            assert nat.connections > 3 and burst() == {200}


@pytest.mark.parametrize("client", CLIENTS)
def test_a_changed_name_is_followed_and_outlasts_dns(dns, client):
    with serving() as old, serving("127.0.0.2", old.server_port) as new:
        old.connection = new.connection = b"close"
        with client(f"http://node.test:{old.server_port}") as ask:
            assert ask() == answer_from("127.0.0.1")
            dns.answer = ["127.0.0.2"]
            assert ask() == answer_from("127.0.0.2")
            dns.answer = None
            assert ask() == ask() == answer_from("127.0.0.2")


@pytest.mark.parametrize("client", CLIENTS)
def test_the_certificate_is_checked_against_the_name_without_dns(
    dns, client, tmp_path, monkeypatch
):
    write_certificate(tmp_path)
    monkeypatch.setenv("INFIDA_CA_FILE", str(tmp_path / "cert.pem"))
    # The certificate does not name this address.
    dns.answer = ["127.0.0.2"]
    with serving("127.0.0.2", tls_folder=tmp_path) as server:
        server.connection = b"close"
        with client(f"https://node.test:{server.server_port}") as ask:
            ask()
            dns.answer = None
            assert ask() == answer_from("127.0.0.2")


def test_a_lookup_that_hangs_holds_up_no_request(dns):
    with serving() as server, fast_client(f"http://node.test:{server.server_port}") as ask:
        ask()
        dns.may_answer.clear()
        try:
            assert ask(4) == answer_from()
        finally:
            dns.may_answer.set()


def test_each_address_of_a_name_is_tried(dns):
    dns.answer = ["127.0.0.2", "127.0.0.1"]
    with serving() as server, fast_client(f"http://node.test:{server.server_port}") as ask:
        assert ask() == answer_from()


def test_a_name_that_was_never_found_is_named(dns):
    dns.answer = None
    with fast_client("http://node.test") as ask:
        [(status, reason)] = ask(2)
    assert status == NO_ANSWER and b"cannot look up node.test" in reason
    with python_client("http://node.test") as ask, pytest.raises(InfidaError, match="resolution"):
        ask()


def test_a_node_trusts_a_changed_file_of_authorities(tmp_path, monkeypatch):
    write_certificate(tmp_path)
    monkeypatch.setenv("INFIDA_CA_FILE", str(tmp_path / "cert.pem"))
    with contextlib.ExitStack() as stack:
        with serving(tls_folder=tmp_path) as server:
            server.connection = b"close"
            ask = stack.enter_context(fast_client(f"https://127.0.0.1:{server.server_port}"))
            (tmp_path / "cert.pem").write_text("half written")
            assert ask() == answer_from()
        write_certificate(tmp_path)
        with serving(port=server.server_port, tls_folder=tmp_path):
            assert ask() == answer_from()
