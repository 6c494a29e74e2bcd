import contextlib
import socket
import socketserver
import threading
import time

import pytest

from infida.node.peers.lag import Lag
from tests.live import JPEG, Cluster, chain, until


def settled(*samples_ms):
    lag = Lag()
    for _ in range(30):
        for sample_ms in samples_ms:
            lag.observe(sample_ms)
        lag.tick(had_requests=True)
    return lag


@pytest.mark.parametrize(
    ("samples_ms", "cost_ms"),
    [([200, 200], 200), ([20, 30, 40], 50), ([-0.4, 0.3], 0), ([0.2, 0.2], 0)],
)
def test_a_steady_lag_counts_once_and_a_queue_three_times(samples_ms, cost_ms):
    assert settled(*samples_ms).cost_ms == pytest.approx(cost_ms, rel=0.25)


def test_one_stall_costs_little_and_is_forgotten():
    lag = settled(0)
    lag.observe(5000)
    assert lag.tick(had_requests=True) and lag.cost_ms == 5
    steps = sum(lag.tick(had_requests=True) for _ in range(60))
    assert lag.cost_ms == 0 and steps < 10


def test_a_lag_is_learnt_from_two_requests_however_far_apart():
    lag = Lag()
    for _ in range(2):
        for _ in range(600):
            lag.tick(had_requests=False)
        lag.observe(500)
        lag.tick(had_requests=True)
    assert lag.cost_ms >= 250


def test_without_requests_a_lag_outlasts_a_pause_but_not_for_ever():
    lag, costs_ms = settled(500), []
    for _ in range(1000):
        lag.tick(had_requests=False)
        costs_ms.append(lag.cost_ms)
    assert costs_ms[20] > 300 and costs_ms[-1] == 0


@contextlib.contextmanager
def narrow_link(port, to_port, narrow):
    """While `narrow` is set, the end of an upload takes 150 ms longer than its head."""

    def carry(source, sink, upstream):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                if upstream and narrow.is_set() and data.startswith(b"POST /peer/infer"):
                    sink.sendall(data[:1000])
                    time.sleep(0.15)
                    data = data[1000:]
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    class Link(socketserver.BaseRequestHandler):
        def handle(self):
            with (
                contextlib.suppress(OSError),
                socket.create_connection(("127.0.0.1", to_port)) as node,
            ):
                for end in (node, self.request):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                (
                    answers := threading.Thread(target=carry, args=(node, self.request, False))
                ).start()
                carry(self.request, node, True)
                answers.join()

    class Server(socketserver.ThreadingTCPServer):
        allow_reuse_address = daemon_threads = True

    with Server(("127.0.0.1", port), Link) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


@pytest.mark.parametrize(("rtts", "padding"), [((5,), 0), ((2, 3), 5000)])
@pytest.mark.slow
def test_requests_stay_off_a_narrow_link_until_it_recovers(tmp_path, rtts, padding):
    def ask(**parameters):
        return cluster.infer("edge", JPEG + bytes(padding), explain=True, **parameters)

    # The cloud's model costs 35 from the edge, and the edge's own 60.
    cluster = Cluster(tmp_path, chain(rtts=rtts), holds={"edge": ["cats/small"]})
    narrow, hidden_port, last_hop = threading.Event(), cluster.base_port + 9, cluster.names[-2]
    with narrow_link(cluster.port("cloud"), hidden_port, narrow):
        cluster.start("cloud", f"--port={hidden_port}")
        with cluster:
            until(lambda: ask().json()["node"] == "cloud")
            narrow.set()
            # These can only go to the cloud, so the lag settles at its full size.
            until(lambda: ask(min_accuracy=70, max_latency_ms=115).status_code == 503, 30)
            answer = until(lambda: (a := ask().json())["node"] == "edge" and a, 30)
            [cloud] = [row for row in answer["explain"]["options"] if row["node"] == "cloud"]
            assert cloud["cost_ms"] == pytest.approx(35 + cloud["wait_cost_ms"], abs=0.11)
            assert cluster.metric(last_hop, "infida_peer_lag_seconds") > 0.025
            # Gain is counted from this, and must not grow with the lag.
            assert cluster.get("edge", "/network").json()["tasks"][0]["repository_cost_ms"] == 35
            narrow.clear()
            until(lambda: cluster.served_by(last_hop) and ask().json()["node"] == "cloud")
