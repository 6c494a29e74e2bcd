import os
import shutil
import subprocess
from pathlib import Path

import docker
import pytest

STAND_IN = "infida-test-base:bookworm"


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
    for program in (["docker", "compose"], ["docker-compose"]):
        if (
            shutil.which(program[0])
            and subprocess.run([*program, "version"], capture_output=True).returncode == 0
        ):
            return program
    pytest.skip("Docker Compose is not installed")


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
