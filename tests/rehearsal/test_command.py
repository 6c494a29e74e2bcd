import json

import pytest
import yaml

from infida.cli import main
from tests.live import CATALOG, chain, infida, real_pair

FAULTS = """\
- {at: 10, cut: [edge, middle]}
- {at: 20, restore: [edge, middle]}
- {at: 25, kill: middle}
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "network.yaml").write_text(yaml.safe_dump(chain(memory_mb=0, slot_seconds=5)))
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(CATALOG))
    (tmp_path / "faults.yaml").write_text(FAULTS)
    return tmp_path


@pytest.fixture
def rehearse(files, capsys):
    def run(*flags, status=0):
        with pytest.raises(SystemExit) as exit:
            main(["rehearse", str(files / "network.yaml"), *map(str, flags)])
        output = capsys.readouterr()
        assert exit.value.code == status, output.err
        return json.loads(output.out) if "--json" in flags else output.out + output.err

    return run


def test_a_cut_link_loses_its_time_and_a_killed_node_is_gone_around(files, rehearse):
    result = rehearse("--faults", files / "faults.yaml", "--warmup=0", "--duration=40", "--json")
    assert result["ok"] / result["scheduled"] == pytest.approx(0.8, abs=0.08)
    assert result["latency_ms"]["p50"] == pytest.approx(95, abs=2)
    for group in ("tasks", "sites"):
        assert sum(part["ok"] for part in result[group].values()) == result["ok"]
    assert ([*result["tasks"]], [*result["sites"]]) == (["cats", "dogs"], ["edge"])
    faults = [(each["at"], each["text"]) for each in result["timeline"] if each["event"] == "fault"]
    assert faults == [
        (10, "cut edge to middle"),
        (20, "restore edge to middle"),
        (25, "kill middle"),
    ]


def test_the_text_and_the_picture(files, rehearse):
    flags = (
        "--faults",
        files / "faults.yaml",
        "--plot",
        files / "run.svg",
        "--csv",
        files / "run.csv",
    )
    text = rehearse(*flags, "--duration=30")
    assert "emulated: no model ran" in text and "25.0 s  FAULT      kill middle" in text
    assert "kill middle" in (files / "run.svg").read_text()
    assert len((files / "run.csv").read_text().splitlines()) == 1 + 35


def test_the_same_seed_gives_the_same_run_in_any_process(files):
    def run(seed, hash_seed):
        flags = "--rps=40", "--slot-seconds=2", "--duration=10", f"--seed={seed}", "--json"
        faults = f"--faults={files / 'faults.yaml'}"
        done = infida("rehearse", "paper-2", *flags, faults, env={"PYTHONHASHSEED": hash_seed})
        return json.loads(done.stdout)

    (files / "faults.yaml").write_text("[{at: 7, kill: metro}, {at: 9, start: metro}]")
    first = run(1, "1")
    assert first == run(1, "2") and first["digest"] != run(2, "1")["digest"]


def test_a_repository_has_its_limit_and_a_link_its_rate(files, rehearse):
    assert rehearse("--rps=200", "--duration=8", "--json")["achieved_rps"] == pytest.approx(
        100, rel=0.12
    )
    network = chain(memory_mb=0)
    network["links"][0]["mbit_s"] = 0.1
    (files / "network.yaml").write_text(yaml.safe_dump(network))
    result = rehearse("--rps=20", "--json")
    assert result["ok"] * result["payload_bytes"] <= 12_500 * (result["seconds"] + 10)


def test_recorded_traffic_is_replayed(files, rehearse):
    (files / "log.csv").write_text("time,task,entry,count\n0,cats,edge,30\n10,dogs,middle,12\n")
    result = rehearse("--traffic", files / "log.csv", "--json")
    assert {site: part["ok"] for site, part in result["sites"].items()} == {
        "edge": 30,
        "middle": 12,
    }


def test_a_changed_file_reaches_the_nodes_that_it_names(files, rehearse):
    (files / "more.yaml").write_text(yaml.safe_dump(chain(memory_mb=100, slot_seconds=5)))
    (files / "faults.yaml").write_text("- {at: 5, change: more.yaml, nodes: [middle]}")
    served_by = rehearse("--faults", files / "faults.yaml", "--json")["served_by"]
    assert served_by.keys() == {"middle", "cloud"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("- {at: 5, kill: midle}", "did you mean 'middle'"),
        ("- {at: 5, kil: edge}", "did you mean 'kill'"),
        ("- {at: noon, kill: edge}", "valid number"),
        ("- {kill: edge}", "required"),
        ("- {at: 5, kill: edge, hang: edge}", "exactly one of"),
        ("- {at: 5, cut: [edge, cloud]}", "'edge' is linked to middle"),
        ("- {at: 5, cut: edge}", "should be a list"),
        ("- {at: 5, slow: [edge, middle]}", "rtt_ms, mbit_s or both"),
        ("- {at: 5, change: nowhere.yaml}", "is no file"),
    ],
)
def test_a_bad_fault_is_named_with_its_line(files, rehearse, line, words):
    (files / "faults.yaml").write_text(FAULTS + line)
    error = rehearse("--faults", files / "faults.yaml", status=2)
    assert "faults.yaml, line 4" in error and words in error


def test_a_network_of_real_models_uses_their_profiles(files, rehearse, built_in):
    (files / "network.yaml").write_text(yaml.safe_dump(real_pair(["tiny-288p"])))
    result = rehearse("--rps=1", "--json")
    assert result["emulated"] and result["ok"] == result["scheduled"]
    assert result["accuracy"] == built_in["tiny-288p"].accuracy
    [loaded] = [each for each in result["timeline"] if each["event"] == "load"]
    assert loaded["memory_mb"] > 20


def test_several_policies_meet_the_same_traffic_in_one_table(files, rehearse):
    (files / "network.yaml").write_text(yaml.safe_dump(chain(slot_seconds=2)))
    flags = "--duration=5", "--warmup=10", "--policy=repository"
    alone, both = rehearse(*flags, "--json"), rehearse(*flags, "--policy=lru", "--json")["policies"]
    assert [each["policy"] for each in both] == ["repository", "lru"]
    assert both[0]["digest"] == alone["digest"] and both[1]["ntag"] > both[0]["ntag"]
    rows = [line.split()[0] for line in rehearse(*flags, "--policy=lru").splitlines() if line]
    assert rows.index("lru") == rows.index("repository") + 1
    assert "for one policy" in rehearse(*flags, "--policy=lru", "--csv", files / "a.csv", status=2)


def test_alpha_takes_the_place_of_the_files_and_of_each_tasks(files, rehearse):
    network = chain(slot_seconds=2, tasks=["cats"])
    network["tasks"][0]["alpha"] = 0.1
    (files / "network.yaml").write_text(yaml.safe_dump(network))
    flags = "--duration=5", "--warmup=20", "--json"
    assert [rehearse(*flags, *more)["accuracy"] for more in ([], ["--alpha=100"])] == [50, 80]
