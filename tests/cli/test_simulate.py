import json
import re
import sys
from pathlib import Path

import pytest

from infida.cli import main
from infida.network import load_network

DOCS = Path(__file__).parents[2] / "docs"
NETWORK = """
runtime: {runtime}
catalog: paper
nodes:
  - {{name: "[bold]edge", device: {device}, memory_mb: 500}}
  - {{name: cloud, device: {device}}}
links: [{{between: ["[bold]edge", cloud], rtt_ms: 50}}]
tasks: [{{name: cars, models: yolov4, repository: cloud}}]
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(arguments, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(["simulate", *arguments.split()])
        printed = capsys.readouterr()
        assert stopped.value.code == code, printed.err
        return printed

    return run


def test_the_trace_bears_out_the_figures(run):
    figures = json.loads(run("paper-2 --policy infida --slots 6 --trace t.jsonl --json").out)
    lines = [json.loads(line) for line in Path("t.jsonl").read_text().splitlines()]
    assert (figures["policy"], figures["slots"]) == ("infida", 6)
    assert [line["slot"] for line in lines] == list(range(6))
    gains = [line["gain"] / sum(row["count"] for row in line["requests"]) for line in lines]
    assert figures["ntag"] == pytest.approx(sum(gains) / 6)
    assert figures["ntag"] + figures["latency_ms"] + figures["inaccuracy"] == pytest.approx(
        116.7, abs=0.1
    )

    sizes = {v.name: v.memory_mb for v in load_network("paper-2").variants("task-01")}
    held = [
        {
            (node, row["task"], row["variant"]): row["copies"]
            for node, rows in line["allocation"].items()
            for row in rows
        }
        for line in lines
    ]
    loaded = sum(
        sizes[key[2]] * max(copies - held[slot - 1].get(key, 0), 0)
        for slot in range(1, 6)
        for key, copies in held[slot].items()
    )
    assert figures["mu_mb"] == pytest.approx(loaded / 6)
    assert all("cloud" not in line["allocation"] for line in lines)


def test_a_seed_fixes_the_result(run):
    first, again, other = (
        run(f"paper-2 --policy infida --slots 3 --json --seed {seed}").out for seed in (1, 1, 2)
    )
    assert first == again
    assert json.loads(first)["ntag"] != json.loads(other)["ntag"]


def test_optimal_reports_its_gap_under_the_flags_that_override_the_file(run):
    flags = "--compute shared --rps 1000 --slot-seconds 600 --alpha 1 --slots 2 --json"
    figures = json.loads(run(f"paper-2 --policy optimal {flags}").out)
    assert figures["ntag"] == pytest.approx(48.8, rel=0.01)
    assert figures["requests"] == pytest.approx(1000 * 600 * 2, rel=0.01)
    assert 0 <= figures["gap"] < 0.01


def test_a_request_log_with_unix_times_runs_for_its_own_span(run):
    rows = (f"{1766311200 + second},task-03,metro\n" for second in (0, 59, 130))
    Path("log.csv").write_text("timestamp,task,entry\n" + "".join(rows))
    assert json.loads(run("paper-2 --policy lru --traffic log.csv --json").out)["slots"] == 3


def test_recorded_traffic_is_replayed_slot_by_slot(run):
    Path("in.csv").write_text("time,task,entry,count\n5,task-03,metro,7\n130,task-03,metro,2\n")
    run("paper-2 --policy lru --traffic in.csv --trace t.jsonl")
    lines = [json.loads(line) for line in Path("t.jsonl").read_text().splitlines()]
    assert [[row["count"] for row in line["requests"]] for line in lines] == [[7], [], [2]]
    assert [line["gain"] > 0 for line in lines] == [False, False, True]


@pytest.mark.parametrize(
    "policy", ["infida --eta theorem", "olag", "lru", "static-greedy", "infida-offline", "optimal"]
)
@pytest.mark.parametrize("row", ["0,cars,cloud,5", "900,cars,[bold]edge,5"])
def test_a_run_with_nothing_to_gain_gains_nothing(run, policy, row):
    Path("net.yaml").write_text(NETWORK.format(runtime="emulated", device="gtx-980"))
    Path("in.csv").write_text(f"time,task,entry,count\n{row}\n")
    out = run(f"net.yaml --policy {policy} --traffic in.csv --slots 2").out
    assert re.search(r"NTAG\) +0\.0 ms", out)


def test_the_summary_shows_names_as_written(run):
    Path("net.yaml").write_text(NETWORK.format(runtime="emulated", device="gtx-980"))
    out = run("net.yaml --policy static-greedy --rps 50 --slots 2").out
    assert re.search(r"\[bold\]edge +100\.0% +\d+ of 500", out)
    assert "no policy can expect more than" in out


def test_a_real_network_uses_the_catalogs_figures_where_it_has_them(run):
    variant = "name: v, accuracy: 50, built_in: yolov4-tiny, input: {size: 416}"
    figures = "memory_mb: 100, fps: {cpu: 100}"
    Path("listed.yaml").write_text("models: {yolov4: [{" + variant + ", " + figures + "}]}")
    text = NETWORK.format(runtime="onnx", device="cpu")
    Path("net.yaml").write_text(text.replace("paper", "listed.yaml"))
    printed = run("net.yaml --policy static-greedy --slots 2 --json")
    assert json.loads(printed.out)["latency_ms"] == pytest.approx(10)
    assert printed.err == ""


@pytest.mark.slow
def test_a_real_network_without_figures_is_measured_and_says_so(run):
    printed = run("demo --policy infida --slots 30 --json")
    figures = json.loads(printed.out)
    assert "measured on this machine" in printed.err
    assert figures["ntag"] > 0


def test_the_policy_in_the_docs_runs(run, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    page = (DOCS / "policies.md").read_text()
    Path("busiest.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    command = re.search(r"infida simulate (.*busiest:Busiest)", page)[1]
    assert json.loads(run(f"{command} --slots 10 --json").out)["ntag"] > 20


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--policy infda", "did you mean 'infida'"),
        ("--policy nowhere:Mine", "cannot load policy"),
        *((f"--alpha {value}", "alpha") for value in ("nan", "inf", "-1")),
        *((f"--rps {value}", "request rate") for value in ("nan", "inf", "0", "-5", "1e300")),
        *((f"--slot-seconds {value}", "seconds") for value in ("nan", "inf", "0")),
        *((f"--policy infida --eta {value}", "--eta") for value in ("nan", "inf", "0", "fast")),
        ("--slots 0", "slots"),
        ("--slots 99999999999999999999", "slots"),
        ("--seed -1", "seed"),
        ("--policy olag --eta 1", "takes no --eta"),
        ("--policy optimal --refresh 4", "takes no --refresh"),
        ("--policy infida --stretch 60", "--refresh"),
        ("--shift-every 100", "--popularity sliding"),
        ("--traffic bad.csv", "bad.csv, line 3"),
        ("--traffic bad.csv --rps 5", "--traffic sets the demand"),
        ("--traffic missing.csv", "missing.csv"),
        ("--trace bad.csv", "--traffic"),
        ("--trace .", "cannot write the trace"),
        ("--trace bad.csv/t.jsonl", "cannot write the trace"),
    ],
)
def test_bad_input_is_named_and_leaves_files_alone(run, flags, named):
    rows = "time,task,entry,count\n0,task-01,metro,1\n0,task-01,metro,many\n"
    Path("bad.csv").write_text(rows)
    printed = run(f"paper-2 {flags}", code=2)
    assert named in printed.err
    assert printed.out == ""
    assert [path.read_text() for path in Path().iterdir()] == [rows]


def test_a_failed_run_keeps_the_earlier_trace(run, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("hoarder.py").write_text(
        "from infida.placement import Decision, Policy\n"
        "class Hoarder(Policy):\n"
        "    def decide(self): return Decision(self.site.max_copies)\n"
    )
    Path("t.jsonl").write_text("earlier")
    assert "budget" in run("paper-2 --policy hoarder:Hoarder --trace t.jsonl", code=2).err
    assert Path("t.jsonl").read_text() == "earlier"


def test_it_says_which_keys_it_ignores(run):
    plain = NETWORK.format(runtime="emulated", device="gtx-980")
    Path("plain.yaml").write_text(plain)
    Path("keys.yaml").write_text(
        plain.replace("name: cars,", "name: cars, audit: 1, escalate: true,")
    )
    assert "ignores" not in run("plain.yaml --slots 2").err
    assert "the simulator ignores escalate, audit;" in run("keys.yaml --slots 2").err


def test_several_policies_give_what_each_gives_alone(run):
    flags = "paper-2 --slots 5 --policy lru"
    both = json.loads(run(f"{flags} --policy infida --eta 0.5 --json").out)["policies"]
    alone = json.loads(run(f"{flags} --json").out)
    assert [each["policy"] for each in both] == ["lru", "infida"]
    assert both[0]["ntag"] == alone["ntag"] != both[1]["ntag"]
    rows = [line.split() for line in run(f"{flags} --policy olag").out.splitlines() if line.strip()]
    assert [row[0] for row in rows[-2:]] == ["lru", "olag"]
    assert rows[-2][1] == f"{alone['ntag']:,.1f}"


def test_a_flag_that_takes_one_value_and_is_given_two_gets_a_warning(run):
    assert "--slots takes one value" in run("paper-2 --slots 2 --slots=3").err
    assert "takes one value" not in run("paper-2 --slots 2 --policy lru --policy olag").err
