"""The guides' commands are run as they are written, and every link and path in the docs exists."""

import contextlib
import functools
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from infida.node.requests.states import TRANSITIONS
from infida_models.labels import COCO
from tests.cameras.parts import write_video
from tests.live import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A source file, or anything in one of our folders. The reader also has a folder `models/`.
OUR_PATH = re.compile(
    r"\w[\w/-]*\.(py|sh|js|toml)|compose\.yaml|constraints\.txt"
    r"|(\.ci|api|benchmarks|compose|docs|loadgen|node|placement|services|tests|(models/)?infida_\w+)"
    r"/[\w./-]*"
)
READERS_FILES = {"busiest.py", "popular.py"}


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere_and_the_readme_names_every_page():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
    assert [p.name for p in PAGES[1:] if str(p.relative_to(ROOT)) not in PAGES[0].read_text()] == []


@functools.cache
def files():
    command = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    listed = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    return [name for name in listed if (ROOT / name).exists()]


def missing_paths(text):
    """The paths of this repository that a page names and that are not there.

    A path may leave out its first folders. A benchmark's name stands for its module.
    """
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    named = {
        word.rstrip("/")
        for word in re.findall(r"[\w./$<>*{}-]+", code)
        if OUR_PATH.fullmatch(word) and word not in READERS_FILES
    }
    benchmarks = re.findall(r"(?:-m benchmarks[. ]|make bench ONLY=\"?)([a-z_]+)", code)
    packages = {path.parent.name for path in ROOT.glob("benchmarks/*/__main__.py")}
    named |= {f"benchmarks/{name}.py" for name in benchmarks if name not in packages}
    return sorted(path for path in named if not any(f"/{path}/" in f"/{f}/" for f in files()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_path_that_a_page_names_exists(page):
    assert missing_paths(page.read_text()) == []


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("`node/node.py`, `api/faces/`, `pin.py` and `.ci/run`", []),
        ("`keys/east.key`, `models/`, `/etc/infida/x.sh` and tests/prose", []),
        ("`node/gone.py` and `gone.py`", ["gone.py", "node/gone.py"]),
        ("`api/node.py` and `ode/node.py`", ["api/node.py", "ode/node.py"]),
        ("`tests/gone/` and `services/infida/gone`", ["services/infida/gone", "tests/gone"]),
        ("```sh\ndocker compose -f compose/gone.yaml up\n```", ["compose/gone.yaml"]),
        ("`python -m benchmarks.gone`", ["benchmarks/gone.py"]),
        ("`make bench ONLY=gone`", ["benchmarks/gone.py"]),
    ],
)
def test_a_missing_path_is_noticed(text, missing):
    assert missing_paths(text) == missing


def test_every_page_that_the_source_names_exists():
    sources = [f for f in files() if f.endswith((".py", ".yaml", ".toml", ".sh", ".js"))]
    text = "".join((ROOT / name).read_text() for name in sources)
    pages = set(re.findall(r"docs/[\w/-]+\.md", text))
    assert pages and pages - set(files()) == set()


def test_every_picture_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    assert [p.name for p in ROOT.glob("docs/images/*") if f"images/{p.name}" not in text] == []


def follow(guide, folder):
    """Run the guide's `sh` blocks in one shell. Its `bash` blocks are for other machines."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guides" / guide).read_text(), re.DOTALL)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command, out = ["bash", "-eo", "pipefail", "-c", "".join(blocks)], folder / "printed.txt"
    with out.open("w") as file:
        shell = subprocess.Popen(
            command, cwd=folder, env=env, stdout=file, stderr=file, start_new_session=True
        )
    try:
        status = shell.wait(500)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
    assert status == 0, out.read_text()
    return out.read_text()


@pytest.mark.slow
@pytest.mark.timeout(600)
class TestGuides:
    def test_shop_cameras(self, tmp_path, data):
        with Image.open(data / "photos/person.jpg") as photo:
            frames = [photo.transform(photo.size, 0, (1, 0, 2 * n, 0, 1, 0)) for n in range(60)]
        write_video(tmp_path / "door.mp4", frames)
        printed = follow("shop-cameras.md", tmp_path)
        assert re.search(r"Use tiny-\S+ at the shop", printed) and "Agreement" in printed
        before, *_, after = printed.split("Saved MB")
        assert all(re.search(r"person #\d+ appeared", part) for part in (before, after))
        assert "loaded objects/tiny-" in (tmp_path / "shop.log").read_text()
        assert (tmp_path / "boxes.mp4").stat().st_size

    def test_chain_of_shops(self, tmp_path, data):
        shutil.copy(data / "scenes/square-wide.mp4", tmp_path / "door.mp4")
        printed = follow("chain-of-shops.md", tmp_path)
        assert re.findall(r'"file": "yolov4-tiny-(\d+)x', printed) == ["416", "128", "416", "128"]
        assert re.search(" v2 +better ", printed)
        before, after = printed.split("refused 'shop-b'", 1)
        assert "  person " in before and "  person " in after
        assert "people@trial" in (tmp_path / "cloud.log").read_text()

    def test_your_own_model(self, tmp_path, data):
        shutil.copy(data / "onnx/yolox_nano.onnx", tmp_path / "best.onnx")
        shutil.copy(data / "photos/dog.jpg", tmp_path / "photo.jpg")
        shutil.copytree(data / "coco", tmp_path / "valid", copy_function=shutil.copyfile)
        (tmp_path / "classes.txt").write_text("\n".join(COCO))
        printed = follow("your-own-model.md", tmp_path)
        assert re.findall(r"photo.jpg: mine\S* at (\w+)", printed) == ["office", "gate"]
        assert "mine-int8" in printed and "  dog " in printed

    def test_comparing_policies(self, tmp_path):
        printed = follow("comparing-policies.md", tmp_path)
        rows = re.findall(r"(?m)^(\S+) +([\d.]+)(?: +[\d.,]+){3} *$", printed)
        gains = {name: float(gain) for name, gain in rows}
        assert gains["optimal"] >= gains["infida-stable"] > gains["popular:Popular"] > 0
        assert "times are ISO dates with zones" in printed and " 0 failed, in 6 s" in printed


def test_the_diagram_of_a_requests_states_is_the_table_in_the_code():
    drawn = re.findall(r"(\w+) --> (\w+): (.*)", (ROOT / "docs/request-states.md").read_text())
    assert drawn == [(a, b, when) for a, moves in TRANSITIONS.items() for b, when in moves.items()]
