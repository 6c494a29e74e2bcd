"""A node that forwards nothing talks little, and is as good as ever once it does."""

from collections import Counter
from itertools import pairwise

import pytest

from tests.fleets import chain_of_shops
from tests.virtual import Net


def writes_of_a_shop(net, seconds, step=lambda: None):
    """How many writes it sends and gets, and their bytes."""
    counts = Counter()

    def count(sender, receiver, data):
        if "shop-1" in (sender, receiver) and "" not in (sender, receiver):
            counts.update(writes=1, bytes=len(data))

    net.world.wires.on_write = count
    for _ in range(seconds // 20):
        step()
        net.run(20)
    return counts


@pytest.mark.slow
@pytest.mark.untimed
@pytest.mark.parametrize(("watched", "most_mb"), [(False, 0.3), (True, 2)])
def test_an_idle_shops_bytes_are_few_and_do_not_grow_with_the_fleet(tmp_path, watched, most_mb):
    found = []
    for shops in 1, 6:
        with Net(tmp_path, chain_of_shops(shops)) as net:
            look = (lambda: net.get("east", "/status")) if watched else (lambda: None)
            writes_of_a_shop(net, 60, look)
            found.append(writes_of_a_shop(net, 180, look)["bytes"] * 20 / 1e6)
    assert found[1] <= 1.02 * found[0] < most_mb


def test_a_quiet_shop_keeps_one_connection_and_uses_it_before_a_nat_forgets_it(tmp_path):
    with Net(tmp_path, chain_of_shops(1, ["east"])) as net:
        net.run(90)
        ends, moments = [*net.world.wires.ends["shop-1"]], []
        net.world.wires.on_write = lambda *_: moments.append(net.world.loop.time())
        net.run(300)
        assert len(ends) == 1 and [*net.world.wires.ends["shop-1"]] == ends
        assert 20 < max(b - a for a, b in pairwise(moments)) < 28


def test_failover_under_traffic_is_as_quick_after_a_quiet_time(tmp_path):
    slowest = []
    for pause in 0, 100:
        with Net(tmp_path, chain_of_shops(1), holds={}) as net:
            net.run(pause)
            stream = net.send("shop-1", 10, 150, wait=False)
            net.run(5)
            net.fault(cut=["shop-1", "east"])
            net.until(lambda stream=stream: len(stream) == 150)
        assert stream.statuses == {200: 150} and set(stream.after(9).served_by) == {"west"}
        slowest.append(max(each.seconds for each in stream))
    assert slowest[1] < slowest[0] + 0.1


def test_the_first_request_finds_a_region_that_came_back_while_the_shop_was_quiet(tmp_path):
    with Net(tmp_path, chain_of_shops(1, ["east"]), holds={}) as net:
        net.fault(kill="east")
        net.run(100)
        hop = net.node("shop-1").upstream.peers["east"]
        asked_at = hop.asked_at
        net.until(lambda: hop.asked_at > asked_at)
        net.fault(start="east")
        net.run(3)
        assert hop.up is False and net.served_by("shop-1") == "east"
