"""The demo that `make demo` runs.

Models move to the edge, a photo is sent with two different needs, a doubtful frame goes on to a
better model, and the cloud is cut off. An argument names a photo to use instead of the default.
"""

import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil
from PIL import Image

from infida import Client, InfidaError, Result
from infida.cli.demo_choice import runnable_source
from infida.network import PRESETS
from infida_base.errors import InputError
from infida_base.files import home
from infida_loadgen.demo_photos import photo_for
from infida_models.vision.decoding import decode, upright
from infida_models.vision.drawing import side_by_side
from infida_models.vision.results import ImageSize, Prediction

INFIDA = [sys.executable, "-m", "infida"]
NODES = 5
MIN_SCORE = 0.5
PATIENCE_SECONDS = 60
FIRST_TASK = "  - name: objects\n"
ESCALATE = "escalate: true, alpha: 300"


def _free_base_port() -> int:
    """Return 8000, or a higher base port if the nodes' ports from 8000 are in use."""
    for base in range(8000, 9000, 100):
        try:
            for port in range(base, base + NODES):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return base
    return 8000


def _announce(title: str, *arguments: str) -> None:
    print(f"\n== {title}\n$ infida {' '.join(arguments)}", flush=True)


def _wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise InfidaError(f"gave up waiting for {what}")
        time.sleep(0.2)


class Demo:
    def __init__(self, port: int, photo: Path, network: Path) -> None:
        self._network = network
        self._client = Client(f"http://127.0.0.1:{port}")
        self._flags = [] if port == 8000 else [f"--url={self._client.url}"]
        self._photo = photo
        self._named = [photo.name]

    def run(self, cloud: psutil.Process) -> None:
        self._ask("At first only the cloud has models, so a photo goes all the way")
        rps = 1 if self._client.network()["name"] == "demo-detr" else 10
        load = f"--rps={rps}", "--warmup=6", "--duration=10"
        self._command("Under traffic each node loads what pays", "load", *load)
        # A large model loads at a low priority, so it takes a long time on a busy machine.
        _wait_for(self._cloud_has_loaded_all, "the cloud's most accurate model")
        self._command("Small models have moved to the edge", "status")
        quick = self._ask("The photo again, as quickly as is worth it")
        best = max(option["accuracy"] for option in (quick.explain or {})["options"])
        accurate = self._ask("And now as accurately as the network can", min_accuracy=best)
        print(_comparison(quick, accurate))
        print(f"Both answers are drawn in {self._draw(quick, accurate)}")
        # With DETR alone, the edge has room for the best model, so no frame would be escalated.
        if self._client.network()["name"] == "demo":
            self._escalate(accurate.variant)
        cloud.suspend()
        try:
            _wait_for(self._is_cut_off, "the cut")
            self._ask("The cloud is cut off, and the edge keeps answering")
        finally:
            cloud.resume()

    def _escalate(self, best: str) -> None:
        print(f"\n== Give the first task '{ESCALATE}' in the network file", flush=True)
        text = self._network.read_text()
        self._network.write_text(text.replace(FIRST_TASK, FIRST_TASK + _as_lines(ESCALATE), 1))
        results = []

        def has_gone_up() -> bool:
            results.append(self._infer())
            return results[-1].variant == best and bool(results[-1].escalated_from)

        _wait_for(has_gone_up, "the changed file")
        title = "The edge answers first, and sends on the frames that it is unsure of"
        first = (self._ask(title, result=results[-1]).explain or {})["escalation"]["first"]
        found = ", ".join(each["label"] for each in first["detections"]) or "nothing"
        print(f"{first['variant']} at {first['node']} had found: {found}")

    def _draw(self, *results: Result) -> Path:
        picture = decode(self._photo.read_bytes())
        image = Image.fromarray(upright(picture.pixels, picture.orientation))
        size = ImageSize(*picture.size)
        answers = {_answerer(each): Prediction(size, each.detections) for each in results}
        side_by_side(image, answers).save(path := home() / "demo.jpg", quality=90)
        return path

    def _is_cut_off(self) -> bool:
        problems = self._client.status()["nodes"]["isp"]["problems"]
        return any("cannot reach" in problem for problem in problems)

    def _infer(self, min_accuracy: float | None = None) -> Result:
        return self._client.infer(
            self._photo,
            min_score=MIN_SCORE,
            min_accuracy=min_accuracy,
            explain=True,
            timeout_ms=60_000,
        )

    def _cloud_has_loaded_all(self) -> bool:
        cloud = self._client.status()["nodes"]["cloud"]
        ready_mb = sum(model["memory_mb"] for model in cloud.get("loaded", ()))
        return bool(cloud["ready"]) and ready_mb > cloud["used_mb"] - 1

    def _command(self, title: str, *arguments: str) -> None:
        _announce(title, *arguments, *self._flags)
        subprocess.run([*INFIDA, *arguments, *self._flags], check=True)

    def _ask(
        self, title: str, min_accuracy: float | None = None, result: Result | None = None
    ) -> Result:
        needs = [f"--min-accuracy={min_accuracy:g}"] if min_accuracy else []
        _announce(title, "detect", *self._named, f"--min-score={MIN_SCORE}", *needs, *self._flags)
        result = result or self._infer(min_accuracy)
        print(f"{_answerer(result)} ({' > '.join(result.path)})")
        for found in result.detections:
            print(f"  {found.label:<16} {found.score:.2f}")
        return result


def _as_lines(keys: str) -> str:
    return "".join(f"    {key}\n" for key in keys.split(", "))


def _answerer(result: Result) -> str:
    return f"{result.variant} at {result.node} in {result.timing_ms['total']:.0f} ms"


def _comparison(quick: Result, accurate: Result) -> str:
    more = [found.label for found in accurate.detections]
    for found in quick.detections:
        if found.label in more:
            more.remove(found.label)
    gain = f"also found: {', '.join(more)}" if more else "found nothing more in this photo"
    return (
        f"\nQuick:    {_answerer(quick)}, accuracy {quick.accuracy:g}"
        f"\nAccurate: {_answerer(accurate)}, accuracy {accurate.accuracy:g}; {gain}"
    )


def main(photo: Path | None) -> int:
    if photo and not photo.is_file():
        print(f"error: there is no file {photo}", file=sys.stderr)
        return 2
    try:
        preset = PRESETS[runnable_source("demo")]
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    with tempfile.TemporaryDirectory() as folder:
        # A copy, because the demo changes the file while the nodes run.
        return _run(
            photo or photo_for(preset.stem, Path(folder)), Path(shutil.copy(preset, folder))
        )


def _run(photo: Path, file: Path) -> int:
    port = _free_base_port()
    up = ["up", file.name, "--fresh"]
    if port != 8000:
        up.append(f"--base-port={port}")
    _announce("Start five nodes, from two base stations to the cloud", *up)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with subprocess.Popen(
        [*INFIDA, *up], stdout=subprocess.PIPE, text=True, cwd=file.parent
    ) as network:
        try:
            ready = network.stdout.readline() if network.stdout is not None else ""
            if not ready:
                return network.wait()
            print(ready, end="")
            nodes = psutil.Process(network.pid).children()
            Demo(port, photo, file).run(
                next(node for node in nodes if node.cmdline()[-1] == "cloud")
            )
        except InfidaError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except (KeyboardInterrupt, subprocess.CalledProcessError):
            return 1
        finally:
            network.terminate()
    print("\nTo keep a network running, with its dashboard: .venv/bin/infida up")
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else None))
