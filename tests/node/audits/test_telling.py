"""What an operator is told: poor answers, what would help, and what the cloud's work costs."""

import re
import shutil
import subprocess

import pytest
import yaml

from infida.cli.status_audits import print_audits
from tests.live import ROOT, sites
from tests.node.audits.cameras import catalog, film, network, row, settle, shop
from tests.virtual import Net


def problems(net):
    return net.status("shop")["problems"]


def test_poor_answers_are_a_problem_and_the_named_alpha_ends_it(tmp_path):
    with shop(tmp_path, alpha=0.1) as net:
        settle(net, "door", "road")
        (problem,) = problems(net)
        assert problem.startswith("answers for 'cats' from 'road' are poor: for medium with tiles")
        assert net.get("cloud", "/status").json()["nodes"]["shop"]["state"] == "degraded"
        series = 'infida_source_poor{{entry="shop",node="cloud",source="{}",task="cats"}}'
        assert [net.metric("cloud", series.format(name)) for name in ("door", "road")] == [0, 1]
        net.write(network(alpha=float(re.search(r"raise alpha to ([\d.]+)", problem)[1])))
        film(net, 90, door=1, road=1)
        assert problems(net) == [] and not row(net, "road")["poor"]


def test_the_named_memory_ends_the_problem(tmp_path):
    options = {"rtt_ms": 2000, "alpha": 5}
    models = catalog(tiled={"medium": {"road": 76}})
    with shop(tmp_path, models, memory_mb=120, **options) as net:
        settle(net, "road")
        (problem,) = problems(net)
        assert "at cloud, raise alpha to" in problem
        assert problem.endswith("; or for medium with tiles at shop, give shop 80 MB more memory")
        net.write(network(memory_mb=200, **options))
        film(net, 90, road=1)
        assert problems(net) == []


def test_the_problem_names_tiles_that_are_switched_off(tmp_path):
    with shop(tmp_path, rtt_ms=2000, tiles=False) as net:
        settle(net, "road")
        assert problems(net)[0].endswith("for medium with tiles at shop, remove 'tiles: false'")


def test_a_camera_that_was_taken_away_is_no_problem_after_an_hour(tmp_path):
    with shop(tmp_path, alpha=0.1) as net:
        settle(net, "road")
        assert problems(net)
        net.node("shop").auditor.sources.find("cats", "road").history.last_seen -= 3600
        assert problems(net) == []


def test_the_cost_of_audits_shows_at_the_camera_and_at_the_cloud(tmp_path):
    with shop(tmp_path, memory_mb=0, rtt_ms=20, alpha=0) as net:
        net.send("shop", 0.5, 20, source="door", image=b"\xff\xd8\xff" + bytes(997))
        net.run(10)
        # Each of the cloud's two variants runs once plainly, and five times for its tiles.
        seconds = 20 * 6 * (1 / 500 + 1 / 20)
        expected = {"count": 20, "device_seconds": pytest.approx(seconds), "sent_bytes": 20_000}
        assert row(net, "door")["audits"] == expected
        work = {"inferences": 20 * 4, "device_seconds": pytest.approx(seconds)}
        assert net.status("cloud")["audit_work"] == work
        assert net.metric("cloud", "infida_inferences_total") == 20 + 20 * 4
        assert net.metric("cloud", "infida_audit_device_seconds_total") == pytest.approx(seconds)


def test_second_looks_show_for_each_camera_also_without_audits(tmp_path, capsys):
    with shop(tmp_path, memory_mb=100, rtt_ms=100, alpha=4, audit=0, escalate=True) as net:
        net.send("shop", 2, 20, source="warm-up")
        stream = net.send("shop", 2, 50, source="door", image=b"\xff\xd8\xff" + bytes(997))
        went_up = sum("escalated_from" in each.answer for each in stream)
        door = row(net, "door")
        assert 5 < went_up < 45 and door["sent_up_percent"] == 2 * went_up
        looks = door["second_looks"]
        assert (looks["count"], looks["sent_bytes"]) == (went_up, 1000 * went_up)
        assert looks["device_seconds"] == pytest.approx(went_up / 20)
        explained = (net.infer("shop", explain=True).json()["explain"] for _ in range(30))
        outcomes = {(e["escalation"]["outcome"], e["escalation"]["result"]) for e in explained}
        assert outcomes >= {("sure", "not worth it"), ("escalated", "escalated")}
        print_audits({"shop": net.status("shop")}, [])
        assert re.search(rf"door +second looks +{went_up} ", capsys.readouterr().out)


def test_the_form_in_use_is_marked(tmp_path):
    with shop(tmp_path) as net:
        settle(net, "door", "road")
        film(net, 50, door=1, road=1)
        (audit,) = net.status("shop")["audits"]
        marks = {r["variant"]: (r["in_use"], r["with_tiles"]) for r in audit["variants"]}
        assert [name for name, (plain, _) in marks.items() if plain] == ["small"]
        assert [name for name, (_, tiled) in marks.items() if tiled and tiled["in_use"]] == [
            "medium"
        ]


def test_the_log_names_every_task_that_shares_a_model(tmp_path):
    shared = network(audit=0, classes=["person"], alpha=1, name="people")
    shared["tasks"].append(shared["tasks"][0] | {"name": "cars", "classes": ["car"]})
    with Net(tmp_path, shared, catalog=catalog()) as net:
        net.send("shop", 2, 40, tasks=["cars"])
        assert "loaded cars+people/" in net.log("shop")
        assert net.status("shop")["events"][0]["tasks"] == "cars+people"


def trial_of(tmp_path, accuracy, audit=1):
    """The trial's family has one variant. The usual one would give the yard `medium`, with 60."""
    models = catalog(tiled={})
    new = {"name": "new", "accuracy": 70, "memory_mb": 100, "fps": {"edge": 50, "server": 200}}
    models["models"]["next"] = [new | {"accuracy_at": {"shop": accuracy}}]
    trial = {"models": "next", "sites": ["shop"]}
    return shop(tmp_path, models, audit=audit, trial=trial, memory_mb=200)


@pytest.mark.parametrize(
    ("accuracy", "verdict"), [(76, "better"), (44, "worse"), (60, "too early to say")]
)
def test_a_trial_gets_a_verdict(tmp_path, accuracy, verdict):
    with trial_of(tmp_path, accuracy) as net:
        film(net, 15, yard=1)
        assert net.status("shop")["trials"][0]["verdict"] == "too early to say"
        settle(net, "yard")
        (trial,) = net.status("shop")["trials"]
        assert (trial["task"], trial["family"], trial["verdict"]) == ("cats", "next", verdict)
        assert trial["note"] == "new against medium"
        assert trial["lead_percent"] == pytest.approx((accuracy - 60) / 0.8, abs=8)
        assert "no node has room" not in str(net.status("shop")["audits"])
        (total,) = net.get("cloud", "/status").json()["totals"]["trials"]
        assert total["verdict"] == verdict
        value = {"better": 1, "worse": -1}.get(verdict, 0)
        assert net.metric("cloud", 'infida_trial_verdict{entry="shop"') == value


def test_a_trial_with_good_answers_ends_the_problem_of_the_usual_family(tmp_path):
    models = catalog()
    models["models"]["next"] = [models["models"]["family"][0] | {"accuracy_at": {"shop": 80}}]
    models["models"]["next"][0]["tiled_accuracy_at"] = {}
    with shop(tmp_path, models, alpha=0.1) as net:
        settle(net, "road")
        assert problems(net)
        net.write(network(alpha=0.1, trial={"models": "next", "sites": ["shop"]}))
        film(net, 30, road=1)
        assert problems(net) == []


def test_a_trial_without_audits_says_what_it_needs(tmp_path):
    with trial_of(tmp_path, 76, audit=0) as net:
        (trial,) = net.status("shop")["trials"]
        assert (trial["verdict"], trial["note"]) == (
            "too early to say",
            "the task needs audit for a verdict",
        )


def test_a_lone_detector_is_compared_with_its_own_tiles(tmp_path):
    alone = sites({"shop": {}}, [], repository="shop", alpha=10)
    alone["tasks"][0] |= {"audit": 1, "variants": ["medium"]}
    with Net(tmp_path, alone, catalog=catalog(), limited=True) as net:
        settle(net, "door", "road")
        assert [net.infer("shop", source=name).json()["tiles"] for name in ("door", "road")] == [
            0,
            4,
        ]
        assert net.status("shop")["audits"][0]["state"] == "settled"


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_an_alert_names_the_camera_with_poor_answers(tmp_path):
    series = 'infida_source_poor{{node="{}",entry="a",task="cars",source="{}"}}'
    values = [("a", "road", "1x20"), ("cloud", "road", "1x20"), ("cloud", "door", "0x20")]
    summary = "a gives poor answers for 'cars' from 'road'; 'infida status --site a' says what "
    alert = {
        "exp_labels": {"entry": "a", "task": "cars", "source": "road", "severity": "warning"},
        "exp_annotations": {"summary": summary + "would help"},
    }
    case = {
        "interval": "1m",
        "input_series": [{"series": series.format(*row[:2]), "values": row[2]} for row in values],
        "alert_rule_test": [
            {"eval_time": "11m", "alertname": "InfidaPoorAnswers", "exp_alerts": [alert]}
        ],
    }
    rules = str(ROOT / "compose/monitoring/alerts.yaml")
    (tests := tmp_path / "t.yaml").write_text(yaml.dump({"rule_files": [rules], "tests": [case]}))
    result = subprocess.run(["promtool", "test", "rules", tests], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_a_large_model_that_misses_what_a_smaller_one_sees_is_a_problem(tmp_path):
    with shop(tmp_path) as net:
        settle(net, "door")
        assert problems(net) == []
        evidence = net.node("shop").auditor.sources.find("cats", "door").evidence
        for _ in range(30):
            evidence.add_missed()
        (problem,) = problems(net)
        assert problem.startswith("answers for 'cats' from 'door' cannot be checked")
        assert row(net, "door")["state"].startswith("doubtful")
