"""Every node of a network as a local process, restarted when it crashes.

Each node watches a pipe from this process and stops when it closes, so that none is left behind
even if the launcher is killed outright.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from time import monotonic

import httpx

from infida.network import Network
from infida.node.config.credentials import peer_secret
from infida.node.config.listening import listen
from infida.node.config.settings import Settings
from infida.node.config.terminal import Terminal
from infida.node.telemetry.logs import log
from infida_base.backoff import Backoff
from infida_base.errors import InputError
from infida_base.http.settings import tls_context

_STOP_SECONDS = 10.0
_POLL_SECONDS = 0.1
_LONGEST_BACKOFF_SECONDS = 30
# Linux shares the cores by process. Without this, dozens of nodes would starve the one load
# generator, and its delay would count as their latency.
_EMULATED_NICENESS = 5


def check_addresses(network: Network, base_port: int) -> None:
    """Fail before anything starts if a node could not listen."""
    for name in network.nodes:
        host, port = Settings(str(network.path), name, base_port).address(network)
        peer_secret(host)
        listen(name, host, port).close()


class Launcher:
    def __init__(
        self,
        network: Network,
        source: str,
        base_port: int,
        flags: Sequence[str],
        terminal: Terminal,
    ) -> None:
        self._terminal = terminal
        self._urls = {name: network.url(name, base_port) for name in network.nodes}
        self._command = [sys.executable, "-m", "infida", "node", "--supervised", *flags]
        self._source = source
        self._emulated = network.emulated
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._stop = threading.Event()

    def run(self, first_flags: Sequence[str], on_ready: Callable[[], None]) -> None:
        """Run until SIGINT or SIGTERM. `first_flags` are not repeated on a restart."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: self._stop.set())
        signal.signal(signal.SIGHUP, lambda *_: self._on_hangup())
        if self._emulated:
            os.nice(_EMULATED_NICENESS)
        try:
            for name in self._urls:
                self._start(name, first_flags)
            if self._wait_until_ready():
                on_ready()
                self._supervise()
        finally:
            self._stop_all()

    def _on_hangup(self) -> None:
        if self._terminal.was_closed():
            self._stop.set()
        else:
            for process in list(self._processes.values()):
                process.send_signal(signal.SIGHUP)

    def _start(self, name: str, flags: Sequence[str] = ()) -> None:
        self._processes[name] = subprocess.Popen(
            [*self._command, *flags, "--", self._source, name],
            stdin=subprocess.PIPE,
            # A SIGHUP would kill a node that has not set its handler yet.
            preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN),
            # A node does not use numpy's BLAS threads, and they cost memory.
            env={"OPENBLAS_NUM_THREADS": "1"} | os.environ,
        )

    def _wait_until_ready(self) -> bool:
        with httpx.Client(verify=tls_context(), trust_env=False, timeout=2) as client:
            for url in self._urls.values():
                while not _ready(client, url):
                    if self._stop.wait(_POLL_SECONDS):
                        return False
                    for name, process in self._processes.items():
                        if process.poll() is not None:
                            raise InputError(f"'{name}' could not start; its message is above")
        return True

    def _supervise(self) -> None:
        backoff = Backoff(_LONGEST_BACKOFF_SECONDS)
        backing_off = set()
        while not self._stop.wait(_POLL_SECONDS):
            for name, process in self._processes.items():
                if process.poll() is None:
                    continue
                if name not in backing_off:
                    backing_off.add(name)
                    delay = backoff.failed(name, monotonic())
                    log.warning("%s %s; restarting it in %g s", name, _ending(process), delay)
                elif not backoff.remaining(name, monotonic()):
                    backing_off.remove(name)
                    process.communicate()
                    self._start(name)

    def _stop_all(self) -> None:
        for process in self._processes.values():
            process.terminate()
            process.send_signal(signal.SIGCONT)
        deadline = monotonic() + _STOP_SECONDS
        for name, process in self._processes.items():
            try:
                process.communicate(timeout=max(0.1, deadline - monotonic()))
            except subprocess.TimeoutExpired:
                log.warning("%s did not stop in %g s and was killed", name, _STOP_SECONDS)
                process.kill()
                process.wait()


def _ready(client: httpx.Client, url: str) -> bool:
    try:
        return client.get(f"{url}/readyz").is_success
    except httpx.HTTPError:
        return False


def _ending(process: subprocess.Popen[bytes]) -> str:
    code = process.returncode
    return f"exited with status {code}" if code >= 0 else f"died of signal {-code}"
