"""What `/status` and the metrics say of the other nodes."""

import zlib

import orjson
import pytest

from infida.network.keys import new_node_key
from infida.node.config.credentials import SECRET_HEADER
from infida.node.status.directory import Entry
from infida.node.status.last_seen import LastSeenFile
from infida.rehearsal.machine import SECRET
from infida_base import clock
from tests.fleets import SERVER, STATUS, chain_of_shops
from tests.live import sites
from tests.virtual import Net

AS_PEER = {SECRET_HEADER: SECRET}


def states(net, at, query=""):
    nodes = net.get(at, f"/status{query}").json()["nodes"]
    return {name: status["state"] for name, status in nodes.items()}


def tree():
    nodes = {"a": {}, "b": {}, "c": {}, "hub": {}, "cloud": SERVER}
    links = [("a", "hub", 2), ("b", "hub", 2), ("hub", "cloud", 9), ("c", "cloud", 9)]
    return sites(nodes, links, slot_seconds=60)


def test_every_node_shows_the_whole_network_and_calls_only_those_on_its_paths(tmp_path):
    calls = set()
    with Net(tmp_path, tree()) as net:
        net.run(100)
        net.world.wires.on_write = lambda a, b, data: SECRET.encode() in data and calls.add((a, b))
        for name in net.world.machines:
            assert states(net, name) == dict.fromkeys(net.world.machines, "ok"), name
        net.run(60)
    assert calls == {("a", "hub"), ("b", "hub"), ("hub", "cloud"), ("c", "cloud")}


def test_a_region_sees_the_other_through_a_shop(tmp_path):
    with Net(tmp_path, chain_of_shops(2)) as net:
        net.run(100)
        assert set(states(net, "east").values()) == {"ok"}
        net.fault(kill="west")
        net.run(40)
        assert states(net, "east")["west"] == "offline"


def test_rates_are_live_while_someone_watches(tmp_path):
    with Net(tmp_path, tree()) as net:
        net.send("a", 20, 200, wait=False)
        net.run(4)
        states(net, "c")
        net.run(4)
        status = net.get("c", "/status").json()
        assert status["nodes"]["a"]["last_seen_seconds"] < 2
        assert status["totals"]["recent"]["entered_rps"] == {"ok": pytest.approx(20, abs=2)}
        net.run(120)
        assert not any(m.node.upstream.peers["cloud"].advert.watched for m in hops_of_cloud(net))


def hops_of_cloud(net):
    return [net.world.machines[name] for name in ("hub", "c")]


def test_offline_never_seen_and_refused_are_told_apart(tmp_path):
    with Net(tmp_path, chain_of_shops(2, ["east"])) as net:
        network = chain_of_shops(4, ["east"])
        network["nodes"][-1]["keys"] = [new_node_key()[1]]
        net.write(network)
        net.fault(kill="shop-2")
        net.run(140)
        # Only the second caller shows that it is no stranger.
        for name, secret in ("shop-3", "wrong"), ("shop-4", SECRET):
            headers = {SECRET_HEADER: secret, "x-infida-node": name}
            assert net.request("east", "GET", "/peer/advert", **headers).status_code == 401
        expected = {
            "shop-1": "ok",
            "shop-2": "offline",
            "shop-3": "never seen",
            "shop-4": "refused",
        }
        metrics = net.get("east", "/metrics").text
        for name, state in expected.items():
            assert (
                f'_state{{member="{name}",node="east",site="{name}",state="{state}"}} 1' in metrics
            )
        assert states(net, "east") == states(net, "shop-1") == {"east": "degraded"} | expected
        report = net.get("east", "/status?limit=2").json()
        assert [*report["nodes"]] == ["shop-4", "shop-2"] and report["matches"] == 5
        assert 140 < report["nodes"]["shop-2"]["last_seen_seconds"] < 160
        assert report["totals"]["problems"][0]["problem"].startswith("east refuses it, since")
        assert [*states(net, "east", "?search=NEVER")] == ["shop-3"]
        assert [*states(net, "east", "?site=shop-1")] == ["shop-1"]
        assert "shop-1" in net.get("east", "/status?site=shop1").json()["error"]


def test_failures_stay_in_sight_for_minutes(tmp_path):
    with Net(tmp_path, chain_of_shops(1, ["east"]), holds={}) as net:
        net.send("shop-1", 10, 30)
        net.fault(kill="east")
        assert net.send("shop-1", 10, 20).statuses == {503: 20}
        net.fault(start="east")
        net.run(200)
        report = net.get("east", "/status").json()
        problem = "20 of 50 requests for 'cats' failed in the last 5 min"
        assert report["nodes"]["shop-1"]["problems"] == [problem]
        [work] = report["totals"]["work"]
        assert work.pop("latency_ms") == pytest.approx(42, abs=5)
        assert work == {
            "task": "cats",
            "family": "family",
            "sites": 1,
            "answered": 30,
            "failed": 20,
        }
        net.run(120)
        assert states(net, "east")["shop-1"] == "ok"


def test_all_are_back_within_a_minute_of_the_clouds_restart(tmp_path):
    with Net(tmp_path, tree()) as net:
        net.run(100)
        net.fault(start="cloud")
        net.run(30)
        assert set(states(net, "cloud").values()) == {"ok"}


def test_a_node_of_release_504dbbf_is_asked_by_name(tmp_path):
    with Net(tmp_path, chain_of_shops(1, ["east"])) as net:
        net.write(chain_of_shops(2, ["east"]))
        net.until(lambda: states(net, "east").get("shop-2") == "never seen")
        advert = net.request("east", "GET", "/peer/advert", **AS_PEER).json()
        assert [*advert["wanted_statuses"]] == ["shop-2"]
        body = orjson.dumps({"shop-2": [0, STATUS]})
        assert net.request("east", "POST", "/peer/statuses", body, **AS_PEER).is_success
        net.run(2)
        assert states(net, "east")["shop-2"] == "ok"


def test_a_bad_summary_is_refused_and_spoils_nothing(tmp_path):
    summary = {"age_seconds": 0, "valid_seconds": 9, "stamp": 1, "status": STATUS | {"recent": 3}}
    bodies = b"{}", zlib.compress(b"["), zlib.compress(orjson.dumps({"nodes": {"a": summary}}))
    with Net(tmp_path, tree()) as net:
        for body in bodies:
            response = net.request("cloud", "POST", "/peer/summaries", body, **AS_PEER)
            assert response.status_code == 400 and "bad control message" in response.text
        assert set(states(net, "cloud").values()) == {"ok"}


def test_the_times_last_seen_outlast_a_restart(tmp_path):
    file = LastSeenFile(path := tmp_path / "cloud.seen")
    assert file.read() == {}
    file.write({"shop": Entry.of(STATUS, 130, age_seconds=3600)})
    entry = file.read()["shop"]
    assert clock.now() - entry.made == pytest.approx(3600, abs=60)
    assert not entry.is_current(clock.now())
    path.write_text("{")
    assert file.read() == {}
