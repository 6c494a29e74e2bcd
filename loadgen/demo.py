"""What `make demo` runs: models move to the edge, a photo is asked for in two ways, and the cloud
is cut off. An argument names a photo to use in place of the sample.
"""

import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from infida import Client, InfidaError, Result
from infida_models.storage.store import ModelStore

INFIDA = [sys.executable, "-m", "infida"]
NODES = 5
MIN_SCORE = 0.5
PATIENCE_SECONDS = 60


def _free_base_port() -> int:
    """8000, unless a network is running there already."""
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
    def __init__(self, port: int, photo: Path | None) -> None:
        self._client = Client(f"http://127.0.0.1:{port}")
        self._flags = [] if port == 8000 else [f"--url={self._client.url}"]
        self._photo, self._named = photo or ModelStore().sample_photo(), [str(photo)] * bool(photo)

    def run(self, cloud: psutil.Process) -> None:
        self._ask("At first only the cloud has models, so a photo goes all the way")
        rps = 1 if self._client.network()["name"] == "demo-detr" else 10
        load = f"--rps={rps}", "--warmup=6", "--duration=10"
        self._command("Under traffic each node loads what pays", "load", *load)
        # A large model loads at a low priority, which takes long on a busy machine.
        _wait_for(self._cloud_has_loaded_all, "the cloud's most accurate model")
        self._command("Small models have moved to the edge", "status")
        quick = self._ask("The photo again, as quickly as is worth it")
        best = max(option["accuracy"] for option in (quick.explain or {})["options"])
        accurate = self._ask("And now as accurately as the network can", min_accuracy=best)
        print(_comparison(quick, accurate))
        cloud.suspend()
        try:
            _wait_for(lambda: self._client.status()["nodes"]["isp"]["problems"], "the cut")
            self._ask("The cloud is cut off, and the edge keeps answering")
        finally:
            cloud.resume()

    def _cloud_has_loaded_all(self) -> bool:
        cloud = self._client.status()["nodes"]["cloud"]
        ready_mb = sum(model["memory_mb"] for model in cloud.get("loaded", ()))
        return bool(cloud["ready"]) and ready_mb > cloud["used_mb"] - 1

    def _command(self, title: str, *arguments: str) -> None:
        _announce(title, *arguments, *self._flags)
        subprocess.run([*INFIDA, *arguments, *self._flags], check=True)

    def _ask(self, title: str, min_accuracy: float | None = None) -> Result:
        needs = [f"--min-accuracy={min_accuracy:g}"] if min_accuracy else []
        _announce(title, "detect", *self._named, f"--min-score={MIN_SCORE}", *needs, *self._flags)
        result = self._client.infer(
            self._photo, min_score=MIN_SCORE, min_accuracy=min_accuracy, explain=True
        )
        print(f"{_answerer(result)} ({' > '.join(result.path)})")
        for found in result.detections:
            print(f"  {found.label:<16} {found.score:.2f}")
        return result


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
    port = _free_base_port()
    up = ["up", "--fresh", *[f"--base-port={port}"] * (port != 8000)]
    _announce("Start five nodes, from two base stations to the cloud", *up)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with subprocess.Popen([*INFIDA, *up], stdout=subprocess.PIPE, text=True) as network:
        try:
            if network.stdout is None or not (ready := network.stdout.readline()):
                return network.wait()
            print(ready, end="")
            nodes = psutil.Process(network.pid).children()
            Demo(port, photo).run(next(node for node in nodes if node.cmdline()[-1] == "cloud"))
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
