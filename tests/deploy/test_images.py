"""Building the images. The other container tests then find every layer in Docker's cache."""

import pytest

from tests.live import ROOT

pytestmark = [pytest.mark.container, pytest.mark.untimed, pytest.mark.timeout(1500)]


def test_only_the_watchers_image_has_the_video_libraries(engine, compose):
    compose("--file=compose.yaml", "--file=compose/cameras.yaml", "build", "watch", CAMERAS=ROOT)
    find = ["-c", "from importlib.util import find_spec; print(bool(find_spec('av')))"]
    for image, has_them in ("infida:local", b"False"), ("infida:local-cameras", b"True"):
        assert (
            engine.containers.run(image, find, entrypoint="python", remove=True).strip() == has_them
        )
