"""Redraws the manual's pictures from real runs: `python -m docs.pictures [NAME ...]`.

The dashboard and the terminal need Chromium, and the terminal also the test clips and GStreamer's
RTSP server. The only photo in a picture is one whose licence allows that; its page credits it.
"""

import contextlib
import io
import itertools
import os
import pty
import re
import select
import shutil
import subprocess
import sys
import tempfile
import termios
import time
from pathlib import Path

import av
import matplotlib.pyplot as plt
import yaml
from PIL import Image
from playwright.sync_api import sync_playwright
from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

from benchmarks.peer_servers.detector import open_engine
from infida_models.vision.results import Wanted
from tests import weights
from tests.cameras.parts import rtsp_server, write_video
from tests.live import ROOT, Up, free_base_port, infida

IMAGES = ROOT / "docs/images"
CLIPS = ROOT.parent / "shared/data/video"
STREET = ROOT.parent / "shared/data/coco/images/000000184324.jpg"
EXPERIMENTS = ("ntag-vs-alpha", "refresh")
LOAD_SECONDS, WATCH_SECONDS, COLUMNS = 60, 24, 96

SHOP = """
alpha: 10
slot_seconds: 2
inject_rtt: true
nodes: [{name: shop, device: cpu, memory_mb: 100}, {name: cloud, device: cpu}]
links: [{between: [shop, cloud], rtt_ms: 60}]
tasks:
  - {name: things, models: yolov4, variants: [tiny-416p], repository: cloud, classes: [person, car]}
"""
# Each camera's clip, the second at which it starts, and its shapes.
PEOPLE = "one-by-one-person-detection.mp4"
CAMERAS = {
    "gate": ("car-detection.mp4", 0, {}),
    "till": (PEOPLE, 0, {"zones": {"queue": [[0.7, 0], [1, 0], [1, 1], [0.7, 1]]}}),
    "door": (PEOPLE, 45, {"lines": {"entrance": [[0.8, 0], [0.8, 1]]}}),
}


@contextlib.contextmanager
def browser_page(**options):
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        sys.exit("this picture needs Chromium: apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium).new_page(**options)


@contextlib.contextmanager
def running(folder, network):
    """`infida up`, whose log is shown only if it does not start."""
    with contextlib.redirect_stdout(io.StringIO()), Up(folder, network) as up:
        yield up


def run(*arguments, timeout):
    result = infida(*arguments, timeout=timeout)
    if result.returncode:
        sys.exit(result.stderr)


def dashboard(folder):
    """The preset `demo` under load. The page is open from the start, since it has no history."""
    # Fetching and building would otherwise count against the time that the nodes have to start.
    for model in ("tiny", "detr"):
        run("models", "pull", model, timeout=1800)
    with (
        running(folder, "demo") as up,
        browser_page(viewport={"width": 1280, "height": 800}) as page,
    ):
        errors = []
        page.on("pageerror", errors.append)
        page.goto(up.url)
        command = [sys.executable, "-m", "infida", "load", f"--url={up.url}", "--rps=5"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*command, "--duration=600"], **quiet) as load:
            try:
                page.wait_for_timeout(LOAD_SECONDS * 1000)
                page.wait_for_selector("#events li")
                # On a busy machine a node may be late for a moment.
                page.wait_for_selector("#problems li", state="detached", timeout=120_000)
                if errors or load.poll() is not None:
                    sys.exit(f"the dashboard or the load failed: {errors}")
                page.screenshot(path=IMAGES / "dashboard.png", full_page=True)
            finally:
                load.terminate()


def screen(printed):
    """The lines that stay on a terminal. The watcher only moves up a line, and erases one."""
    lines = [""]
    for part in re.split(r"(\n|\x1b\[1A|\x1b\[2K)", re.sub(r"\r|\x1b\[\?25[lh]", "", printed)):
        if part == "\n":
            lines.append("")
        elif part == "\x1b[1A":
            lines.pop()
        else:
            lines[-1] = "" if part == "\x1b[2K" else lines[-1] + part
    return "\n".join(lines)


def in_a_terminal(arguments, folder):
    """What the command shows after WATCH_SECONDS, in a pause between two of its updates."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (50, COLUMNS))
    env = os.environ | {"TERM": "xterm-256color", "COLUMNS": str(COLUMNS), "NO_COLOR": ""}
    command, printed = [sys.executable, "-m", "infida", *arguments], b""
    with subprocess.Popen(command, cwd=folder, env=env, stdout=theirs, stderr=theirs) as process:
        try:
            end = time.monotonic() + WATCH_SECONDS
            while (is_ready := select.select([ours], [], [], 0.2)[0]) or time.monotonic() < end:
                printed += os.read(ours, 1 << 16) if is_ready else b""
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    return screen(printed.decode())


def cut(clip, start, path):
    with av.open(str(clip)) as video:
        frames = (frame for frame in video.decode(video=0) if frame.time >= start)
        frames = itertools.takewhile(lambda f: f.time < start + WATCH_SECONDS + 5, frames)
        rate = video.streams.video[0].average_rate
        write_video(path, [frame.to_image() for frame in frames], fps=rate)


def watch(folder):
    """Three RTSP cameras, which play the test clips to a shop's node."""
    port, cameras = free_base_port(), []
    for number, (name, (clip, start, shapes)) in enumerate(CAMERAS.items()):
        cut(CLIPS / clip, start, folder / f"{number}.mp4")
        cameras.append({"name": name, "source": f"rtsp://127.0.0.1:{port}/{number}", **shapes})
    (folder / "cameras.yaml").write_text(yaml.safe_dump({"cameras": cameras}))
    (folder / "shop.yaml").write_text(SHOP)
    with running(folder, "shop.yaml") as up, rtsp_server(port, folder / "{n}.mp4"):
        run("load", f"--url={up.url}", "--rps=3", "--warmup=0", "--duration=8", timeout=120)
        shown = in_a_terminal(["watch", "cameras.yaml", f"--url={up.url}"], folder)
    if "appeared" not in shown or "Served by" not in shown or "warning" in shown:
        sys.exit(f"the watcher showed a warning, no events or no table:\n{shown}")
    console = Console(file=io.StringIO(), record=True, width=COLUMNS)
    console.print(Text.from_ansi(f"$ infida watch cameras.yaml\n{shown}"))
    html = console.export_html(
        theme=MONOKAI,
        inline_styles=True,
        code_format='<pre style="display: inline-block; padding: 16px; font: 15px/1.3 monospace; '
        'color: {foreground}; background: {background}">{code}</pre>',
    )
    with browser_page() as page:
        page.set_content(html)
        page.locator("pre").screenshot(path=IMAGES / "watch.png")


def tiles(_):
    """What the small model finds in one photo, without tiles and with them."""
    body = STREET.read_bytes()
    figure, sides = plt.subplots(1, 2, figsize=(12, 4.4), layout="constrained")
    with (
        contextlib.closing(open_engine("tiny-416p-int8", 1)) as engine,
        Image.open(STREET) as photo,
    ):
        for axes, has_tiles in zip(sides, (False, True), strict=True):
            found = engine.predict(body, Wanted(), has_tiles).detections
            axes.imshow(photo)
            axes.set_axis_off()
            how = "With four tiles (one is dashed)" if has_tiles else "The whole frame alone"
            axes.set_title(f"{how}: {len(found)} boxes")
            for each in found:
                axes.add_patch(outline(each.box, color="yellow"))
        sides[1].add_patch(outline(engine.prepare(body, True)[1].window, color="cyan", ls="--"))
    figure.savefig(IMAGES / "tiles.jpg", dpi=100)


def outline(box, **style):
    x1, y1, x2, y2 = box
    return plt.Rectangle((x1, y1), x2 - x1, y2 - y1, fill=False, linewidth=1.5, **style)


def worth(_):
    subprocess.run([sys.executable, "-m", "benchmarks.worth", "draw"], cwd=ROOT, check=True)


def paper(folder):
    only = [f"--only={name}" for name in EXPERIMENTS]
    run("reproduce", f"--out={folder}", *only, timeout=None)
    for name in EXPERIMENTS:
        shutil.copyfile(folder / f"{name}.png", IMAGES / f"paper-{name}.png")


DRAWERS = {draw.__name__: draw for draw in (dashboard, watch, tiles, worth, paper)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(DRAWERS):
        sys.exit(f"unknown picture {', '.join(unknown)}; use some of: {' '.join(DRAWERS)}")
    weights.provide()
    os.environ["INFIDA_HOME"] = str(weights.HOME)
    for name in sys.argv[1:] or DRAWERS:
        print(f"Drawing {name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            DRAWERS[name](Path(scratch))
