"""Pins a release: its names, and files as its own code reads and writes them.

Put a `network.yaml`, a `catalog.yaml`, a `cameras.yaml` and a `faults.yaml` that use every key into
a folder named after the commit. Then run `python -m tests.releases.pin COMMIT`.
"""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

from infida.network import load_network
from tests import weights
from tests.live import ROOT, Traffic, Up, infida, until
from tests.models.toys import colour_model
from tests.releases.checkouts import HERE, environment_for

POLICIES = ("infida-stable", "infida", "olag", "lru")


def meaning(folder):
    """What the running code reads from the files that users write."""
    from infida.cameras.sources import read_sources
    from infida.rehearsal.faults import load_faults

    network = load_network(folder / "network.yaml")
    found = {
        # Neighbours of different releases compare this, and warn if it differs.
        "fingerprint": network.fingerprint,
        "network": network.spec.model_dump(mode="json"),
        "catalog": {
            family: [v.model_dump(mode="json") | {"key": v.key} for v in variants]
            for family, variants in network.catalog.families.items()
        },
    }
    if (cameras := folder / "cameras.yaml").exists():
        with mock.patch.dict(os.environ, CAMERA_PASSWORD="p@ss/w#rd"):
            sources = read_sources([str(cameras)], "of-the-flag", 5)
        text = json.dumps([*map(dataclasses.asdict, sources)], default=str)
        found["cameras"] = json.loads(text.replace(str(folder), "FOLDER"))
    if (faults := folder / "faults.yaml").exists():
        found["faults"] = [each.model_dump(mode="json") for each in load_faults(faults, network)[0]]
    return found


def _import_a_model(folder, scratch, released):
    """That edits the catalog, and saves a profile."""
    colour_model(scratch / "colours.onnx")
    (scratch / "colours.txt").write_text("red\ngreen\nblue\n")
    shutil.copy(folder / "catalog.yaml", scratch)
    flags = "--name=colours", "--family=colours", "--pixels=0-1", "--channels=rgb", "--accuracy=90"
    env = released | {"INFIDA_HOME": str(scratch / "home")}
    for command in (
        ["import", "colours.onnx", "colours.txt", *flags, "--threads=1"],
        ["profile", "catalog.yaml", "--family=colours", "--threads=1"],
    ):
        result = infida("models", *command, env=env, cwd=scratch)
        assert result.returncode == 0, result.stderr
    shutil.copy(scratch / "catalog.yaml", folder)
    locks = shutil.ignore_patterns("*.lock")
    shutil.copytree(scratch / "home/profiles", folder / "home/profiles", ignore=locks)


def _save_state(folder, scratch, released, policy):
    env = released | {"INFIDA_HOME": str(home := scratch / policy)}

    def saved():
        files = home.glob("state/paper-2-*/station-1-*.json")
        return next((file for file in files if json.loads(file.read_text())["held"]), None)

    with (
        Up(scratch, "paper-2", f"--policy={policy}", "--slot-seconds=0.5", env=env) as up,
        Traffic(up.url, ["task-01", "task-02"]) as traffic,
    ):
        traffic.wait_for(200)
        file = until(saved)
    target = folder / "state" / policy / file.parent.name
    target.mkdir(parents=True)
    shutil.copy(file, target)


def pin(commit, scratch):
    folder, released = HERE / commit, environment_for(commit, scratch / "source")
    weights.provide()
    released["INFIDA_HOME"] = str(weights.HOME)

    def python(*arguments, **variables):
        environment = os.environ | released | variables
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=ROOT, env=environment, text=True
        )

    project = subprocess.check_output(["git", "show", f"{commit}:pyproject.toml"], cwd=ROOT)
    version = tomllib.loads(project.decode())["project"]["version"]
    (folder / "version.txt").write_text(f"{version}\n")
    _import_a_model(folder, scratch, released)
    (folder / "meaning.json").write_text(python("-m", "tests.releases.pin", commit, "meaning"))
    for policy in POLICIES:
        _save_state(folder, scratch, released, policy)
    python("-m", "tests.releases.records", folder, INFIDA_HOME=str(folder / "home"))
    for lock in [*folder.rglob("*.lock")]:
        lock.unlink()
    (folder / "surface.txt").write_text(python("-m", "tests.releases.surface"))


if __name__ == "__main__":
    if sys.argv[2:] == ["meaning"]:
        print(json.dumps(meaning(HERE / sys.argv[1]), indent=1))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            pin(sys.argv[1], Path(temporary))
