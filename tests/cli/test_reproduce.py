import csv
import re

import pytest
from PIL import Image

from infida.cli import main
from infida.simulation.experiments.suite import EXPERIMENTS


def reproduce(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["reproduce", *map(str, arguments)])
    return stopped.value.code


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_one_experiment_gives_its_table_its_figure_and_a_report(tmp_path, capsys):
    assert reproduce("--quick", "--only", "allocation", "--jobs", 1, "--out", tmp_path) == 0
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"allocation.csv", "allocation.png", "claims.csv", "report.html"}
    pinned = [row for row in rows(tmp_path / "allocation.csv") if row["tier"] == "0"]
    assert [(row["alpha"], row["variant"]) for row in pinned] == [(a, "512p") for a in "345"]
    assert "quick run" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "quick run" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.untimed
def test_every_experiment_on_two_cores_gives_a_self_contained_report(tmp_path):
    assert reproduce("--quick", "--jobs", 2, "--out", tmp_path) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert sum(link.startswith("data:image/png") for link in links) == len(EXPERIMENTS)
    assert all(link.startswith(("data:", "#")) for link in links)
    for name in EXPERIMENTS:
        assert len(rows(tmp_path / f"{name}.csv")) > 1
        with Image.open(tmp_path / f"{name}.png") as image:
            assert image.getcolors(50) is None


def test_bad_input_is_refused_before_any_work(tmp_path, capsys):
    assert reproduce("--only", "regrets", "--out", tmp_path / "new") == 2
    assert "did you mean 'regret'" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
    (tmp_path / "file").touch()
    assert reproduce("--out", tmp_path / "file") == 2
    assert "--out" in capsys.readouterr().err
