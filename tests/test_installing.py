"""Copies outside the checkout: from the wheel, from git, with other versions, and for Windows."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest
from PIL import Image

from infida_models.labels import COCO
from tests.cameras.parts import write_video
from tests.live import ROOT, Up

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

IMAGE_VERSION = re.search(r"=python:([\d.]+)-", (ROOT / "compose/Dockerfile").read_text())[1]

# Between them these use every dependency and extra, apart from the accelerators'.
SHORT_TEST = [
    "tests/api/faces/test_real_models.py::test_detect_prints_explains_and_draws",
    "tests/api/server/test_certificate.py",
    "tests/api/test_entrances.py",
    "tests/api/test_guards.py::test_no_spelling_of_a_path_gets_around_the_key",
    "tests/api/test_guards.py::test_the_api_key_guards_everything_but_the_health_probes",
    "tests/api/test_operations.py",
    "tests/base/http/test_lost_connections.py",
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


def installed(folder, *arguments, python=sys.executable):
    uv("venv", "--python", python, folder / "env")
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


@pytest.fixture(scope="module")
def image_python():
    """`.ci/run` sets IMAGE_PYTHON."""
    python = os.environ.get("IMAGE_PYTHON") or shutil.which(f"python{IMAGE_VERSION}")
    if not python or subprocess.run([python, "--version"], capture_output=True).returncode:
        pytest.skip(f"Python {IMAGE_VERSION} is not installed; name one in IMAGE_PYTHON")
    assert f" {IMAGE_VERSION}." in subprocess.check_output([python, "--version"], text=True)
    return python


@pytest.mark.parametrize("versions", ["pinned", "newest"])
def test_the_images_python_imports_a_model_detects_and_watches(
    tmp_path, wheel, image_python, data, versions
):
    choice = ["-c", ROOT / "constraints.txt"] if versions == "pinned" else ["--upgrade"]
    program = installed(tmp_path, *choice, f"{wheel}[cameras]", python=image_python)

    def run(*arguments):
        result = subprocess.run([program, *arguments], capture_output=True, text=True, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return result.stdout

    (tmp_path / "classes.txt").write_text("\n".join(COCO))
    model = data / "onnx/yolox_nano.onnx"
    run("models", "import", model, "classes.txt", "--name=mine", "--accuracy=40")
    network = {"catalog": "catalog.yaml", "nodes": [{"name": "cloud", "device": "cpu"}]}
    network["tasks"] = [{"name": "objects", "models": "custom", "repository": "cloud"}]
    (tmp_path / "network.yaml").write_text(json.dumps(network))
    with Image.open(photo := data / "photos/dog.jpg") as image:
        video = write_video(tmp_path / "video.mp4", [image] * 10)
    with Up(tmp_path, "network.yaml", program=[program]) as up:
        assert "  dog " in run("detect", photo, "--url", up.url)
        assert re.search(r"dog #\d+ appeared", run("watch", video, "--url", up.url))


def test_ci_and_the_makefile_go_by_the_pythons_that_the_package_states():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    oldest, beyond = map(
        int, re.fullmatch(r">=3.(\d+),<3.(\d+)", project["requires-python"]).groups()
    )
    versions = f"OLDEST=3.{oldest} IMAGE={IMAGE_VERSION} NEWEST=3.{beyond - 1}"
    assert versions in (ROOT / ".ci/run").read_text()
    assert f"(3, {oldest}) <= sys.version_info < (3, {beyond})" in (ROOT / "Makefile").read_text()


@pytest.mark.untimed
@pytest.mark.parametrize("python", ["3.11", "3.14"])
@pytest.mark.parametrize("platform", ["x86_64-pc-windows-msvc", "aarch64-manylinux_2_28"])
def test_every_dependency_has_a_wheel_on_other_machines(platform, python):
    target = f"--python-platform={platform}", f"--python-version={python}", "--only-binary=:all:"
    pins = "-c", ROOT / "constraints.txt"
    resolved = uv("pip", "compile", *target, *pins, "--extra=all", ROOT / "pyproject.toml")
    assert re.findall(r"^(onnxruntime\S*)==", resolved, re.MULTILINE) == ["onnxruntime"]


def test_every_dependency_has_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (each for name, each in project["optional-dependencies"].items() if name != "dev")
    named = [*project["dependencies"], *(line for each in extras for line in each)]
    assert [line for line in named if ">=" not in line and not line.startswith("infida")] == []
