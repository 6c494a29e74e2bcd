"""Running the root `compose.yaml`, for the container tests and the benchmarks."""

import contextlib
import os
import subprocess

import httpx

from infida_models.releases import TINY
from tests import weights
from tests.deploy.waiting import until
from tests.live import ROOT

STAND_IN = "infida-test-base:bookworm"
PROJECT = "infida-test"
EDGE = "http://127.0.0.1:8000"


def find_compose():
    """Docker's own plug-in, or the build that `.ci/run` installs where that is missing."""
    for program in (["docker", "compose"], [ROOT / ".venv/compose/bin/docker-compose"]):
        with contextlib.suppress(FileNotFoundError, subprocess.CalledProcessError):
            subprocess.run([*program, "version"], capture_output=True, check=True)
            return program
    return None


def run_compose(program, base_image, *arguments, **variables):
    command = [*program, "--project-name", PROJECT, *arguments]
    environment = os.environ | {"BASE_IMAGE": base_image} | variables
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


def status():
    return httpx.get(f"{EDGE}/status", timeout=10).json()["nodes"]


def all_sound():
    return all(node["ready"] and not node["problems"] for node in status().values())


@contextlib.contextmanager
def demo_running(compose):
    """With YOLOv4-tiny's weights put into its volume, so that it needs no download."""
    compose("down", "--volumes")
    try:
        seed = f"mkdir downloads && cp /from/{TINY.file_name} /from/bus.jpg downloads"
        mount = f"--volume={weights.WEIGHTS}:/from:ro"
        compose("run", "--rm", "--no-deps", mount, "--entrypoint=sh", "cloud", "-c", seed)
        compose("up", "--detach")
        until(all_sound, 400, "every node to be ready")
        yield
    finally:
        print(compose("logs", "--tail=30"))
        compose("down", "--volumes")
