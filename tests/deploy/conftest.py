import contextlib
import os
import shutil
import subprocess
from pathlib import Path

import docker
import pytest

from tests.live import ROOT, until

STAND_IN = "infida-test-base:bookworm"
PROJECT = "infida-test"


@pytest.fixture(scope="session")
def engine():
    try:
        client = docker.from_env(timeout=120)
        client.ping()
    except docker.errors.DockerException as error:
        pytest.skip(f"no Docker Engine answers: {error}")
    yield client
    client.close()


@pytest.fixture(scope="session")
def compose_program(engine):
    """Docker's own plug-in, or the build that `.ci/run` installs where that is missing."""
    for program in (["docker", "compose"], [ROOT / ".venv/compose/bin/docker-compose"]):
        with contextlib.suppress(FileNotFoundError, subprocess.CalledProcessError):
            subprocess.run([*program, "version"], capture_output=True, check=True)
            return program
    pytest.skip("`docker compose` is not installed; docs/development.md names another way")


@pytest.fixture(scope="session")
def base_image(engine):
    """`BASE_IMAGE` if that is set, and else a stand-in built from Debian's packages."""
    if given := os.environ.get("BASE_IMAGE"):
        return given
    if not engine.images.list(STAND_IN):
        if os.geteuid() != 0 or not shutil.which("debootstrap"):
            pytest.skip("set BASE_IMAGE, or run as root with debootstrap to build a stand-in")
        subprocess.run([Path(__file__).with_name("stand_in_base.sh"), STAND_IN], check=True)
    return STAND_IN


@pytest.fixture(scope="session")
def compose(compose_program, base_image):
    def compose(*arguments, **variables):
        command = [*compose_program, "--project-name", PROJECT, *arguments]
        environment = os.environ | {"BASE_IMAGE": base_image} | variables
        result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
        return result.stdout

    compose("build")
    return compose


@pytest.fixture
def swarm(engine):
    if engine.info()["Swarm"]["LocalNodeState"] != "inactive":
        pytest.skip("this engine is already in a swarm, which the test must not touch")
    engine.swarm.init(advertise_addr="127.0.0.1", listen_addr="127.0.0.1:2377")
    yield engine.nodes.list()[0]
    engine.swarm.leave(force=True)
    until(
        lambda: (
            not engine.containers.list(
                all=True, filters={"name": "infida-stack"}, ignore_removed=True
            )
        )
    )
    for volume in engine.volumes.list(filters={"name": "infida-stack"}):
        volume.remove()
