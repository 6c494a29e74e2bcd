import time

import pytest

from infida.node.lag import Lag
from tests.live import Cluster, chain, until
from tests.proxy import proxy


def settled(*samples_ms):
    lag = Lag()
    for _ in range(30):
        for sample_ms in samples_ms:
            lag.observe(sample_ms)
        lag.tick()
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
    assert lag.tick() and lag.cost_ms == 5
    steps = sum(lag.tick() for _ in range(60))
    assert lag.cost_ms == 0 and steps < 10


def test_requests_stay_off_a_hop_that_is_slow_for_images_until_it_recovers(tmp_path):
    delay_seconds = 0.15

    def narrow(request, body):
        time.sleep(delay_seconds * request.path.startswith("/peer/infer"))
        return body

    def repository_cost_ms():
        return cluster.get("edge", "/network").json()["tasks"][0]["repository_cost_ms"]

    # The cloud's model costs 35 from the edge, and the edge's own 60.
    cluster = Cluster(tmp_path, chain(rtts=(5,)), holds={"edge": ["cats/small"]})
    with proxy(cluster.port("cloud"), cluster.base_port + 9, narrow):
        cluster.start("cloud", f"--port={cluster.base_port + 9}")
        with cluster:
            assert cluster.served_by("edge") == "cloud"
            answer = until(
                lambda: (a := cluster.infer("edge", explain=True).json())["node"] == "edge" and a
            )
            [cloud] = [row for row in answer["explain"]["options"] if row["node"] == "cloud"]
            assert cloud["cost_ms"] == pytest.approx(35 + cloud["wait_cost_ms"], abs=0.11)
            assert cloud["wait_cost_ms"] >= 25
            assert cluster.metric("edge", "infida_peer_lag_seconds") > 0
            # Gain is counted from this, and must not grow with the lag.
            assert repository_cost_ms() == 35
            delay_seconds = 0
            until(lambda: cluster.served_by("edge") == "cloud")
