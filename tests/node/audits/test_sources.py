"""Each camera has its own evidence, and gets the model, the tiles and the place that suit it."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from infida.node.audits.sources import MOST_SOURCES
from infida.rehearsal.search.growth import _entries
from tests.live import sites
from tests.node.audits.cameras import catalog, film, forms, row, rows, settle, shop, tiled_share
from tests.virtual import Net


def test_each_camera_gets_its_own_model_and_tiles(tmp_path):
    with shop(tmp_path) as net:
        settle(net, "door", "road")
        door, road = film(net, 20, door=1, road=1)
        assert forms(door) == {("shop", "small", 0)} and forms(road) == {("shop", "medium", 4)}
        assert "tiles_skipped" not in door[0].answer
        explained = net.infer("shop", source="road", explain=True).json()["explain"]
        assert explained["reason"].startswith("medium with tiles at shop cost")
        medium = {o["tiles"]: o for o in explained["options"] if o["variant"] == "medium"}
        assert medium[4]["site_accuracy"] > medium[0]["site_accuracy"] + 40


def test_a_near_cloud_runs_the_tiles_of_the_camera_that_needs_them(tmp_path):
    with shop(tmp_path, memory_mb=100, rtt_ms=20, alpha=1.5) as net:
        settle(net, "door", "road")
        door, road = film(net, 20, door=1, road=1)
        assert forms(door) == {("shop", "small", 0)} and forms(road) == {("cloud", "medium", 4)}
        assert (row(net, "door")["sent_up_percent"], row(net, "road")["sent_up_percent"]) == (
            0,
            100,
        )


@pytest.mark.parametrize("who", ["request", "task"])
def test_no_tiles_run_against_the_users_word(tmp_path, who):
    said = {"tiles": False}
    with shop(tmp_path, rtt_ms=1500, **(said if who == "task" else {})) as net:
        settle(net, "road")
        (road,) = film(net, 20, said if who == "request" else {}, road=1)
        assert tiled_share(road) == 0


def test_a_new_camera_starts_from_its_sites_estimate(tmp_path):
    with shop(tmp_path) as net:
        assert net.infer("shop", source="first").json()["tiles"] == 0
        settle(net, "road")
        assert net.infer("shop", source="door").json()["tiles"] == 4
        settle(net, "door")
        assert net.infer("shop", source="door").json()["tiles"] == 0


def test_the_camera_that_gains_least_loses_its_tiles_first(tmp_path):
    with shop(tmp_path, memory_mb=200, rtt_ms=2500, variants=["medium", "large"]) as net:
        settle(net, "road", "yard")
        shares = {}
        for rps in (1, 6.5):
            streams = film(net, 60, road=rps, yard=rps * 1.03)
            assert all(stream.statuses.keys() == {200} for stream in streams)
            shares[rps] = [tiled_share(stream.after(20)) for stream in streams]
        assert shares[1] == [1, 1]
        assert shares[6.5][0] > 0.95 and shares[6.5][1] < 0.15


def test_placement_takes_the_model_that_is_best_with_its_tiles(tmp_path):
    # Without tiles the medium model is better. With them, it is no better and much slower.
    plain = {"small": {"road": 16}, "medium": {"road": 40}}
    tiled = {"small": {"road": 76}, "medium": {"road": 76}}
    with shop(tmp_path, catalog(plain, tiled), memory_mb=200) as net:
        settle(net, "road")
        assert forms(film(net, 20, road=1)[0]) == {("shop", "small", 4)}
        assert net.loaded("shop") == {"cats/small"}


@pytest.mark.parametrize(("tiles", "best"), [(None, "medium"), (True, "small")])
def test_placement_counts_the_time_of_tiles_that_a_task_asks_for(tmp_path, tiles, best):
    # The medium model leads by 40 ms. It takes 15 ms longer, or 75 ms with tiles.
    with shop(tmp_path, memory_mb=200, alpha=2, audit=0, tiles=tiles) as net:
        net.send("shop", 2, 200)
        assert net.loaded("shop") == {f"cats/{best}"}


def test_a_variant_that_does_better_than_a_larger_one_is_used(tmp_path):
    plain = {"small": {"door": 78}, "medium": {"door": 40}}
    with shop(tmp_path, catalog(plain, {}), holds={"shop": ["cats/small", "cats/medium"]}) as net:
        settle(net, "door")
        options = net.infer("shop", source="door", explain=True).json()["explain"]["options"]
        here = {o["variant"]: o["site_accuracy"] for o in options if o["node"] == "shop"}
        assert here["small"] > here["medium"] + 30


def test_a_hub_offers_a_slower_variant_that_the_catalog_ranks_lower(tmp_path):
    models = catalog({"small": {"door": 80}, "medium": {"door": 30}}, {})
    models["models"]["family"][0]["fps"] = {"edge": 40, "server": 500}
    nodes = {"shop": {"memory_mb": 0}, "hub": {"memory_mb": 300}, "cloud": {"device": "server"}}
    chain = sites(nodes, [("shop", "hub", 5), ("hub", "cloud", 200)], alpha=10, slot_seconds=2)
    chain["tasks"][0]["audit"] = 1
    with Net(tmp_path, chain, catalog=models, holds={"hub": ["cats/small", "cats/medium"]}) as net:
        settle(net, "door")
        assert forms(film(net, 10, door=1)[0]) == {("hub", "small", 0)}


def test_each_cameras_evidence_survives_a_restart(tmp_path):
    with shop(tmp_path) as net:
        settle(net, "door", "road")
        net.run(120)
        before = {each["source"]: each["options"] for each in rows(net)}
        net.fault(stop="shop")
        net.run(10)
        net.fault(start="shop")
        net.run(10)
        assert {each["source"]: each["options"] for each in rows(net)} == before
        assert [net.infer("shop", source=name).json()["tiles"] for name in before] == [0, 4]


@pytest.mark.slow
@pytest.mark.untimed
def test_a_client_cannot_grow_a_node_or_push_out_a_camera_with_names(tmp_path):
    with shop(tmp_path, audit=0.2) as net:
        settle(net, "road")

        def spray(names, each):
            for name in names:
                net.send("shop", 20, each, source=f"name-{name}")
            return _entries(net.node("shop").auditor), net.get("shop", "/metrics").text.count("\n")

        spray(range(100), 1)
        assert [each["source"] for each in rows(net)] == ["", "road"]
        entries, lines = spray(range(100, 300), 12)
        assert len(rows(net)) == MOST_SOURCES + 1
        later_entries, later_lines = spray(range(300, 700), 12)
        assert len(rows(net)) == MOST_SOURCES + 1 and row(net, "road")["samples"] >= 60
        assert later_lines < 1.2 * lines and later_entries < 1.5 * entries
        assert row(net, "")["requests"] > 2000


@pytest.mark.parametrize("name", ['"} 1\ninfida_ready{a="', "\x1b[2J<b>", "x" * 500, "Tür 1"])
def test_any_name_is_taken_and_stays_text(tmp_path, name):
    with shop(tmp_path, audit=0) as net:
        for each in (name, name + "\n"):
            assert net.send("shop", 5, 10, source=each).statuses == {200: 10}
        shown = [each["source"] for each in rows(net)]
        assert len(shown) == 2 and all(each.isprintable() and len(each) <= 64 for each in shown)
        families = text_string_to_metric_families(net.get("shop", "/metrics").text)
        poor = next(family for family in families if family.name == "infida_source_poor")
        assert sorted(sample.labels["source"] for sample in poor.samples) == shown


def test_a_cameras_name_does_not_go_up_with_its_images(tmp_path):
    with shop(tmp_path, memory_mb=0) as net:
        targets = []
        net.world.wires.on_write = lambda sender, _, data: sender and targets.append(data[:300])
        net.send("shop", 1, 5, source="boss-office")
        assert any(b"/peer/infer" in each for each in targets)
        assert any(b"/peer/audit" in each for each in targets)
        assert not any(b"boss-office" in each for each in targets)


def test_a_downscaled_frame_is_not_audited_but_the_next_full_one_is(tmp_path):
    with shop(tmp_path) as net:
        small = net.send("shop", 1, 5, source="door", downscaled=True)
        assert all(each.answer["wants_full_frame"] for each in small)
        assert net.metric("shop", "infida_audits_total") == 0
        assert "wants_full_frame" not in net.infer("shop", source="door").json()
        net.until(lambda: net.metric("shop", "infida_audits_total") == 1)


def test_the_reference_runs_in_pieces_that_give_way(tmp_path):
    models = catalog()
    models["models"]["family"][2] |= {"fps": {"server": 4}, "batch": {"server": 2}}
    with shop(tmp_path, models, memory_mb=0, rtt_ms=10, alpha=0) as net:
        stream = net.send("shop", 1.7, 100, source="road")
        assert net.metric("shop", 'infida_audits_total{node="shop",outcome="compared"') > 10
        # One view takes 500 ms here, and all five take 2,500.
        assert 0.3 < max(each.seconds for each in stream) < 0.53


def test_cameras_beyond_the_limit_count_as_unnamed_and_the_others_stay_apart(tmp_path):
    with shop(tmp_path, audit=0) as net:
        for _ in range(11):
            for name in range(MOST_SOURCES + 6):
                net.infer("shop", source=name)
        assert len(rows(net)) == MOST_SOURCES + 1 and row(net, "")["requests"] == 66


def test_few_frames_wait_for_a_lost_cloud_however_many_sources_want_audits(tmp_path):
    with shop(tmp_path, holds={"shop": ["cats/small"]}) as net:
        net.fault(kill="cloud")
        for name in range(10):
            net.send("shop", 50, 60, source=name)
        assert 0 < len(net.node("shop").auditor._waiting) <= 256


def test_a_silent_source_stops_speaking_for_its_site_and_is_then_forgotten(tmp_path):
    with shop(tmp_path) as net:
        settle(net, "road", "door")
        net.run(60)
        road = net.node("shop").auditor.sources.find("cats", "road")
        road.history.last_seen -= 4000
        film(net, 60, door=1)
        assert net.status("shop")["audits"][0]["variants"][0]["agreement_percent"] == 100
        assert net.infer("shop", source="new").json()["tiles"] == 0
        road.history.last_seen -= 7 * 86_400
        film(net, 60, door=1)
        assert [each["source"] for each in rows(net)] == ["door"]
