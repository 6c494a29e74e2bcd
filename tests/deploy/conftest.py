import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import docker
import pytest

from infida_models.releases import TINY
from tests import weights
from tests.deploy.composing import STAND_IN, find_compose, run_compose
from tests.deploy.example import IMAGE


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
    if (program := find_compose()) is None:
        pytest.skip("`docker compose` is not installed; docs/development.md names another way")
    return program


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
    compose = partial(run_compose, compose_program, base_image)
    compose("build")
    return compose


@pytest.fixture(scope="session")
def releases(engine, compose):
    """Two tags of the image that Compose has built."""
    tags = [f"{IMAGE}:1", f"{IMAGE}:2"]
    for tag in tags:
        engine.images.get("infida:local").tag(tag)
    yield tags
    for tag in tags:
        engine.images.remove(tag)


@pytest.fixture(scope="session")
def homes(tmp_path_factory):
    """Each node's volume. They are shared, so that a model is built and measured only once."""
    cloud, shops = tmp_path_factory.mktemp("cloud"), tmp_path_factory.mktemp("shops")
    (cloud / "downloads").mkdir()
    for name in (TINY.file_name, weights.STREET.name):
        shutil.copy(weights.WEIGHTS / name, cloud / "downloads")
    for path in (shops, cloud, *cloud.rglob("*")):
        path.chmod(0o777)
    return {"shop-a": shops, "shop-b": shops, "east": cloud, "west": cloud}
