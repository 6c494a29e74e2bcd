import copy
import json
from collections import Counter

import pytest

from infida.cli import main
from infida.node.planning.state import SavedState
from tests.live import JPEG, sites
from tests.virtual import Net

# At alpha 10 the catalog makes the cloud's large model the cheapest everywhere.
VARIANTS = [
    {"name": "small", "accuracy": 40, "memory_mb": 100, "fps": {"edge": 100, "server": 500}},
    {"name": "medium", "accuracy": 60, "memory_mb": 200, "fps": {"edge": 25, "server": 200}},
    {"name": "large", "accuracy": 80, "memory_mb": 400, "fps": {"server": 20}},
]
AT_SITE = {"small": {"easy": 80, "hard": 30}, "medium": {"easy": 80, "hard": 55}}


def catalog(at_site=AT_SITE, **changes):
    variants = [v | {"accuracy_at": at_site.get(v["name"], {})} for v in VARIANTS]
    return {"models": {"family": [v | changes.get(v["name"], {}) for v in variants]}}


def network(memory_mb=200, hub_mb=None, cloud=(), **task):
    nodes = {name: {"memory_mb": memory_mb} for name in ("easy", "hard")}
    above = "cloud" if hub_mb is None else "hub"
    links = [(name, above, 20) for name in nodes]
    if hub_mb is not None:
        nodes["hub"] = {"memory_mb": hub_mb}
        links.append(("hub", "cloud", 100))
    nodes["cloud"] = {"device": "server", **dict(cloud)}
    found = sites(nodes, links, alpha=10, slot_seconds=2)
    found["tasks"][0] |= {"audit": 1} | task
    return found


def shops(tmp_path, models=None, **options):
    return Net(tmp_path, network(**options), catalog=models or catalog(), limited=True)


def both(net, seconds, rps=4, **parameters):
    streams = [net.send(n, rps, rps * seconds, wait=False, **parameters) for n in ("easy", "hard")]
    net.run(seconds + 3)
    return streams


def audit(net, node):
    (found,) = net.get(node, "/allocation").json()["audits"]
    return found | {row["variant"]: row for row in found["variants"]}


def audits_at(net, node):
    return net.metric(node, "infida_audits_total")


def used(stream):
    return Counter((each.answer["node"], each.answer["variant"]) for each in stream)


def test_without_audit_both_shops_use_the_cloud(tmp_path):
    with shops(tmp_path, audit=0) as net:
        easy, hard = both(net, 20)
        assert used(easy).keys() == used(hard).keys() == {("cloud", "large")}
        assert net.get("easy", "/allocation").json()["audits"] == []


@pytest.mark.parametrize("escalate", [False, True])
def test_an_easy_shop_stays_local_and_the_cloud_serves_the_hard_one(tmp_path, escalate):
    with shops(tmp_path, escalate=escalate) as net:
        easy, hard = both(net, 60)
        assert used(easy.after(40)).keys() == {("easy", "small")}
        assert used(hard.after(40))["cloud", "large"] > 0.9 * len(hard.after(40))
        assert {each.answer["accuracy"] for each in easy.after(40)} == {40}
        needy = net.infer("easy", min_accuracy=70).json()
        assert (needy["variant"], needy["accuracy"]) == ("large", 80)


def test_sixty_frames_tell_the_shops_apart(tmp_path):
    with shops(tmp_path) as net:
        both(net, 6, rps=10)
        net.until(lambda: audits_at(net, "easy") == audits_at(net, "hard") == 60)
        easy, hard = audit(net, "easy"), audit(net, "hard")
        assert (easy["large_model"], easy["state"], easy["small"]["samples"]) == (
            "large",
            "settled",
            60,
        )
        assert easy["small"]["site_accuracy"] > 78 and easy["small"]["catalog_accuracy"] == 40
        assert abs(hard["small"]["agreement_percent"] - 37.5) < hard["small"]["margin_percent"] < 10


def test_a_hub_chooses_for_each_request_by_its_own_site(tmp_path):
    with shops(tmp_path, memory_mb=0, hub_mb=100) as net:
        easy, hard = both(net, 60)
        assert used(easy.after(40)).keys() == {("hub", "small")}
        assert used(hard.after(40)).keys() == {("cloud", "large")}
        rows = net.infer("easy", explain=True).json()["explain"]["options"]
        assert (rows[0]["node"], rows[0]["accuracy"]) == ("hub", 40)
        assert rows[0]["site_accuracy"] > 78 and rows[0]["accuracy_cost_ms"] < 220


def test_a_variant_that_the_cloud_cannot_run_is_audited_at_the_shop(tmp_path):
    only_on_edges = catalog(small={"fps": {"edge": 100}}, medium={"fps": {"edge": 25}})
    with shops(tmp_path, only_on_edges, memory_mb=100) as net:
        easy, _ = both(net, 60)
        assert used(easy.after(40)).keys() == {("easy", "small")}
        assert "audits use free memory" in net.log("hard")


def test_audits_keep_to_the_budget_of_the_repository(tmp_path):
    with shops(tmp_path, cloud={"memory_mb": 500}, memory_mb=0) as net:
        both(net, 10)
        assert net.node("cloud").pool.used_mb == 400
        assert "no node has room for a variant to compare" in audit(net, "easy")["state"]


def test_audits_keep_to_their_share_and_thin_out_once_settled(tmp_path):
    with shops(tmp_path, audit=0.2) as net:
        net.send("easy", 10, 200)
        assert 25 < audits_at(net, "easy") < 55
        net.send("easy", 10, 200)
        assert audit(net, "easy")["state"] == "settled"
        before = audits_at(net, "easy")
        net.send("easy", 10, 1000)
        assert 8 < audits_at(net, "easy") - before < 35
        before = audits_at(net, "easy")
        # Night falls, and the files change their size.
        net.send("easy", 10, 200, image=JPEG + bytes(3 * len(JPEG)))
        assert audits_at(net, "easy") - before >= 20


def test_a_client_waits_for_at_most_the_one_run_that_has_begun(tmp_path):
    slowest = {}
    for share in (0, 1):
        with shops(tmp_path, audit=share, memory_mb=100) as net:
            stream = net.send("hard", 14, 280)
            assert stream.statuses == {200: 280}
            slowest[share] = max(each.seconds for each in stream.after(1))
            assert bool(share) == (audits_at(net, "hard") > 10)
    assert slowest[1] - slowest[0] < 0.051


@pytest.mark.parametrize("full", ["device", "link"])
def test_there_are_no_audits_without_spare_time(tmp_path, full):
    runs = Counter()
    with shops(tmp_path, memory_mb=0, variants=["medium", "large"], alpha=1000) as net:
        if full == "link":
            net.fault(slow=("hard", "cloud"), mbit_s=1)
        image = JPEG + bytes(20_000 * (full == "link"))
        net.send("hard", 40, 1600, image=image, min_accuracy=70, wait=False)
        net.run(10)
        net.world.machines["cloud"].device.on_run = lambda model, _: runs.update([model.variant])
        net.run(25)
        assert runs["large"] > 100 and runs["medium"] == 0
        assert audit(net, "hard")["state"].startswith("waiting: ")


def test_the_images_of_a_task_that_stays_at_its_site_are_audited_there(tmp_path):
    with shops(tmp_path, stay_at_site=True, memory_mb=300) as net:
        left = []
        net.world.machines["cloud"].device.on_run = lambda model, _: left.append(model)
        easy, hard = both(net, 60)
        assert not left and audit(net, "easy")["large_model"] == "medium"
        assert used(easy.after(40)).keys() == {("easy", "small")}
        assert used(hard.after(40)).keys() == {("hard", "medium")}


def test_noise_moves_no_model(tmp_path):
    # At the hard shop the two variants cost the same, and the cloud is too far away to matter.
    with shops(tmp_path, catalog({"small": {"hard": 47.6}, "medium": {"hard": 50}})) as net:
        net.fault(slow=("hard", "cloud"), rtt_ms=700)
        net.send("hard", 4, 600)
        loads, audits = net.node("hard").pool.totals["load"], audits_at(net, "hard")
        assert net.send("hard", 4, 4000).served_by.keys() == {"hard"}
        assert audits_at(net, "hard") > audits + 300
        assert net.node("hard").pool.totals["load"] == loads


def test_a_fall_is_a_problem_and_the_shop_goes_back_to_the_cloud(tmp_path):
    with shops(tmp_path) as net:
        net.send("easy", 5, 300)
        assert not net.status("easy")["problems"]
        net.write(network(), catalog({"small": {"easy": 30}, "medium": {"easy": 40}}))
        stream = net.send("easy", 5, 400)
        assert used(stream.after(60)).keys() == {("cloud", "large")}
        assert net.status("easy")["problems"] == [
            "agreement with the large model has fallen for 'cats'; check the cameras"
        ]
        assert audit(net, "easy")["small"]["fell_from_percent"] > 90
        net.write(network(), catalog())
        assert used(net.send("easy", 5, 500).after(80)).keys() == {("easy", "small")}
        assert not net.status("easy")["problems"]


def test_estimates_survive_a_restart_and_lapse_with_their_model(tmp_path):
    def real(digit):
        file = {"file": "a.onnx", "sha256": digit * 64, "layout": "yolov8", "input": {"size": 64}}
        return catalog(small=file)

    def figures(found):
        """What is in use is known again only after the next answers."""
        return found["state"], [row | {"in_use": None} for row in found["variants"]]

    with shops(tmp_path, real("a")) as net:
        net.send("easy", 5, 200)
        net.run(5)
        before = audit(net, "easy")
        net.fault(stop="easy")
        net.run(10)
        net.fault(start="easy")
        net.run(10)
        assert figures(audit(net, "easy")) == figures(before) and net.served_by("easy") == "easy"
        net.write(network(), real("b"))
        net.run(5)
        after = audit(net, "easy")
        assert "small" not in after and after["medium"]["samples"] >= 60
        assert after["state"] == "measuring"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda saved: saved.update(records=3),
        lambda saved: saved["records"]["small"]["frames"].append([0] * 21),
        lambda saved: saved["records"].pop(saved["large"]),
        lambda saved: saved.update(sources={"door": 3}),
    ],
)
def test_corrupt_audits_start_again_and_the_rest_of_the_state_stays(tmp_path, spoil):
    with shops(tmp_path) as net:
        net.send("easy", 5, 100)
        net.fault(stop="easy")
        net.run(10)
        disk = net.world.machines["easy"].disk
        state = copy.deepcopy(disk.read().model_dump())
        spoil(state["audits"]["cats"])
        disk.write(SavedState.model_validate(state))
        net.fault(start="easy")
        net.run(5)
        assert "the saved audits of 'cats' are corrupt" in net.log("easy")
        assert net.loaded("easy") == {"cats/small"}
        assert net.send("easy", 5, 10).statuses == {200: 10}


def test_of_two_tasks_that_share_a_model_the_harder_decides(tmp_path):
    shared = network(alpha=5, classes=["cat"])
    shared["tasks"].append(shared["tasks"][0] | {"name": "dogs", "audit": 0})
    slow_cloud = catalog(large={"fps": {"server": 4}}, medium={"fps": {"edge": 25, "server": 4}})
    with Net(tmp_path, shared, catalog=slow_cloud, limited=True) as net:
        net.send("easy", 2, 200, tasks=["cats"])
        assert net.loaded("easy") == {"cats/small", "dogs/small"}
        net.send("easy", 2, 100, tasks=["cats", "dogs"])
        assert net.loaded("easy") == {"cats/medium", "dogs/medium"}
        net.send("easy", 0.5, 330, tasks=["cats"])
        assert net.loaded("easy") == {"cats/small", "dogs/small"}


def test_a_client_cannot_state_accuracies(tmp_path):
    with shops(tmp_path, audit=0.001) as net:
        assert net.served_by("easy", audited="large:0") == "cloud"
        assert net.infer("easy", audited="large:0").json()["variant"] == "large"


def test_the_cloud_has_the_metrics_of_the_shops_behind_it(tmp_path):
    with shops(tmp_path) as net:
        both(net, 30)
        series = 'infida_agreement_ratio{{entry="{}",node="cloud",task="cats",variant="small"}}'
        net.until(lambda: net.metric("cloud", series.format("easy")) == 1, 120)
        assert 0.2 < net.metric("cloud", series.format("hard")) < 0.6


def test_a_rehearsal_scores_answers_by_their_site(tmp_path, capsys):
    results = {}
    for share in (0, 1):
        path = shops(tmp_path, audit=share).folder / "network.yaml"
        with pytest.raises(SystemExit, match="0"):
            main(["rehearse", str(path), "--rps=8", "--warmup=40", "--duration=20", "--json"])
        results[share] = json.loads(capsys.readouterr().out)
    assert results[0]["accuracy"] == results[1]["accuracy"] == 80
    assert results[0]["served_by"].keys() == {"cloud"} != results[1]["served_by"].keys()


def test_check_warns_of_an_audit_or_a_site_that_can_have_no_effect(tmp_path, capsys):
    at_site = {"small": {"eazy": 70, "hard/door": 50}}
    shops(tmp_path, catalog(at_site, small={"layout": "logits"}), variants=["small"])
    with pytest.raises(SystemExit, match="0"):
        main(["check", str(tmp_path / "network.yaml")])
    warnings = capsys.readouterr().err
    assert "'cats' has audit, but only one variant" in warnings
    assert "accuracy_at 'eazy', which is no node or site; did you mean 'easy'?" in warnings
    assert "door" not in warnings


def test_a_shop_that_keeps_its_frames_hardly_uses_its_narrow_link(tmp_path):
    with shops(tmp_path, audit=0, alpha=0) as net:
        net.fault(slow=("easy", "cloud"), mbit_s=4)
        (wire,), image = net.world.wires.path("easy", "cloud"), JPEG + bytes(30_000)
        net.send("easy", 5, 500, image=image)
        before = wire.carried_bytes
        assert net.send("easy", 5, 500, image=image).served_by == {"easy": 500}
        assert wire.carried_bytes - before < 200_000
