"""Copies outside the checkout: from the wheel, from git, and with the oldest versions."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest

from tests.live import ROOT, Up

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

# Between them these use every dependency and extra, apart from the accelerators'.
SHORT_TEST = [
    "tests/api/faces/test_real_models.py::test_detect_prints_explains_and_draws",
    "tests/api/test_entrances.py",
    "tests/api/test_operations.py",
    "tests/cameras/test_files.py",
    "tests/cameras/test_frigate.py",
    "tests/cli/test_models.py",
    "tests/cli/test_simulate.py::test_recorded_traffic_is_replayed_slot_by_slot",
    "tests/integrations/test_browsers.py",
    "tests/models/authoring/test_hub.py",
    "tests/models/storage",
    "tests/models/vision",
    "tests/network",
    "tests/simulation/test_optimum.py",
]


def uv(*arguments):
    program, env = Path(sys.executable).with_name("uv"), os.environ | {"UV_SYSTEM_CERTS": "1"}
    return subprocess.check_output([program, "--quiet", *arguments], env=env, text=True)


def installed(folder, *arguments):
    uv("venv", "--python", sys.executable, folder / "env")
    uv("pip", "install", "--compile-bytecode", "--python", folder / "env", *arguments)
    return folder / "env" / "bin" / "infida"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    uv("build", "--wheel", "--out-dir", folder := tmp_path_factory.mktemp("wheel"), ROOT)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(tmp_path, wheel, source):
    package = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    program = installed(tmp_path, "-c", ROOT / "constraints.txt", package)
    with Up(tmp_path, "demo", program=[program]) as up:
        result = subprocess.run(
            [program, "detect", "--url", up.url], capture_output=True, text=True, cwd=tmp_path
        )
        assert httpx.get(f"{up.url}/static/app.js").is_success
    assert "  bus " in result.stdout and "  person " in result.stdout
    missing = subprocess.run([program, "reproduce"], capture_output=True, text=True, cwd=tmp_path)
    assert (missing.returncode, "pip install 'infida[" in missing.stderr) == (2, True)


def test_the_lowest_versions_that_are_allowed_work(tmp_path, wheel):
    lowest = tmp_path / "lowest.txt"
    resolve = "--resolution=lowest-direct", "--only-binary=:all:", "--extra=all", "--no-annotate"
    uv(
        "pip",
        "compile",
        "--python",
        sys.executable,
        *resolve,
        ROOT / "pyproject.toml",
        "-o",
        lowest,
    )
    program = installed(tmp_path, "-r", lowest, f"{wheel}[all]")
    for command in ("", "node", "up", "load", "simulate", "watch", "models import", "deploy"):
        subprocess.run([program, *command.split(), "--help"], check=True, stdout=subprocess.DEVNULL)
    tools = "pytest", "pytest-timeout", "pytest-xdist", "hypothesis", "pillow-heif", "aiohttp"
    uv("pip", "install", "--python", tmp_path / "env", "-c", lowest, *tools)
    command = [program.with_name("pytest"), "-q", "-n2", "-m", "not slow and not browser"]
    # Old libraries warn about each other, and that is no fault.
    command += ["-o", "filterwarnings=ignore", f"--basetemp={tmp_path / 'scratch'}", *SHORT_TEST]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-6000:]


def test_every_dependency_has_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (each for name, each in project["optional-dependencies"].items() if name != "dev")
    named = [*project["dependencies"], *(line for each in extras for line in each)]
    assert [line for line in named if ">=" not in line and not line.startswith("infida")] == []
