"""What `make demo` runs: start `demo`, detect a photo, send traffic, and see the models move."""

import signal
import socket
import subprocess
import sys

INFIDA = [sys.executable, "-m", "infida"]
NODES = 5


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


def main() -> int:
    port = _free_base_port()
    elsewhere = [] if port == 8000 else [f"--url=http://127.0.0.1:{port}"]

    def step(title: str, *arguments: str) -> None:
        _announce(title, *arguments, *elsewhere)
        subprocess.run([*INFIDA, *arguments, *elsewhere], check=True)

    up = ["up", "--fresh", *[f"--base-port={port}"] * bool(elsewhere)]
    _announce("Start five nodes, from two base stations to the cloud", *up)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with subprocess.Popen([*INFIDA, *up], stdout=subprocess.PIPE, text=True) as network:
        try:
            if network.stdout is None or not (ready := network.stdout.readline()):
                return network.wait()
            print(ready, end="")
            step("At first only the cloud has models, so a photo goes all the way", "detect")
            step("Under traffic each node loads what pays", "load", "--warmup=6", "--duration=10")
            step("The models have moved to the edge", "status")
            step("The same photo again", "detect", "--explain")
        except (KeyboardInterrupt, subprocess.CalledProcessError):
            return 1
        finally:
            network.terminate()
    print("\nTo keep a network running, with its dashboard: .venv/bin/infida up")
    return 0


if __name__ == "__main__":
    sys.exit(main())
