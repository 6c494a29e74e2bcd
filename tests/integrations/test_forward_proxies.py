"""`HTTP_PROXY` and its kin. The proxy here sends every name to one node on loopback."""

import contextlib
import json
import os
import select
import socket
import socketserver
import threading

import pytest

from infida_base.http.settings import keep_loopback_from_proxies, proxy_for
from tests.integrations.nginx import certificate, nginx
from tests.live import JPEG, Cluster, chain, infida


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        for spelling in (name, name.upper()):
            monkeypatch.setenv(spelling, "")
            monkeypatch.delenv(spelling)


@pytest.mark.parametrize(
    ("host", "proxied"),
    [
        *[(host, False) for host in ("127.0.0.1", "127.8.0.1", "LOCALHOST", "[::1]", "0.0.0.0")],
        *[(host, False) for host in ("shop.lan.test", "192.0.2.7")],
        *[(host, True) for host in ("cloud.test", "localhost.test", "198.51.100.7")],
    ],
)
def test_the_rule(monkeypatch, host, proxied):
    monkeypatch.setenv("HTTP_PROXY", "proxy.test:3128")
    monkeypatch.setenv("NO_PROXY", ".lan.test, 192.0.2.0/24")
    assert proxy_for(f"http://{host}:8000") == ("http://proxy.test:3128" if proxied else None)


def test_other_libraries_are_told_to_leave_loopback_alone(monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", "proxy.test:3128")
    monkeypatch.setenv("NO_PROXY", "lan.test")
    keep_loopback_from_proxies()
    assert os.environ["no_proxy"] == "lan.test,localhost,127.0.0.1,::1"


@contextlib.contextmanager
def forward_proxy(plain_port, tls_port):
    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            data = self.request.recv(65_536)
            server.heads.append(data.lower())
            tunnels = data.startswith(b"CONNECT")
            with socket.create_connection(
                ("127.0.0.1", tls_port if tunnels else plain_port)
            ) as far:
                if tunnels:
                    self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                else:
                    far.sendall(data.replace(b"http://node.test", b""))
                while data:
                    source = select.select([self.request, far], [], [])[0][0]
                    data = source.recv(65_536).replace(b"http://node.test", b"")
                    (self.request if source is far else far).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.heads, server.daemon_threads, server.handle_error = [], True, lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.slow
def test_every_command_goes_the_same_way(tmp_path):
    (photo := tmp_path / "small.jpg").write_bytes(JPEG)
    env = {"INFIDA_CA_FILE": certificate(tmp_path, "DNS:node.test")}
    with (
        Cluster(tmp_path, chain(rtts=(1,))) as cluster,
        nginx(tmp_path, cluster.base_port + 9, cluster.port("edge")),
        forward_proxy(cluster.port("edge"), cluster.base_port + 9) as proxy,
    ):
        address = f"http://me:pass@127.0.0.1:{proxy.server_address[1]}"
        env |= {"HTTP_PROXY": address, "HTTPS_PROXY": address}
        for url in (cluster.url("edge"), "http://node.test", "https://node.test/infida"):
            assert infida("detect", photo, f"--url={url}", env=env).returncode == 0
            load = infida("load", f"--url={url}", "--warmup=0", "--duration=1", "--json", env=env)
            report = json.loads(load.stdout)
            assert report["ok"] == report["scheduled"] > 0
            assert bool(proxy.heads) == ("node.test" in url)
    assert all(b"proxy-authorization: basic bwu6cgfzcw==" in head for head in proxy.heads)
