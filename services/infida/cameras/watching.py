"""`infida watch`, put together: a thread for each source, their outputs, and the end."""

import contextlib
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from time import monotonic

from rich.console import Console
from rich.live import Live

from infida.cameras.addresses import slugs, without_secrets
from infida.cameras.camera import Camera, Settings
from infida.cameras.detector import Task, is_final
from infida.cameras.display import Status, view
from infida.cameras.mqtt import Broker, Publisher
from infida.cameras.printing import Lines, Problems
from infida.cameras.recording import Recording, drawing_paths
from infida.cameras.reports import Output
from infida.cameras.sources import Source
from infida.client import Client, InfidaError
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.runtime.memory import keep_heaps_small

# A thread that waits for a dead camera or node is not waited for.
_STOP_SECONDS = 2.0


class _Watcher(threading.Thread):
    def __init__(
        self, source: Source, settings: Settings, outputs: list[Output], stop: threading.Event
    ) -> None:
        super().__init__(name=source.name, daemon=True)
        self.status, self.failed = Status(source.name), False
        self._outputs = [self.status, Problems(source.name), *outputs]
        self._camera = Camera(source, settings, self._outputs, stop)
        self._closing = threading.Lock()

    def run(self) -> None:
        try:
            self._camera.run()
        except Exception as error:  # One source's failure must not end the others.
            self._fail(error)
        self.close()

    def close(self) -> None:
        with self._closing:
            while self._outputs:
                try:
                    self._outputs.pop().close()
                except Exception as error:
                    self._fail(error)

    def _fail(self, error: Exception) -> None:
        self.failed = True
        reason = str(error) if isinstance(error, InputError) else without_secrets(repr(error))
        note(f"error: {self.name}: {reason}")


def watch(
    sources: Sequence[Source],
    settings: Settings,
    as_json: bool,
    draw: Path | None,
    mqtt: str | None,
) -> bool:
    """Until every recording has ended, or until SIGINT or SIGTERM. False if a source failed."""
    broker = Broker.parse(mqtt) if mqtt else None
    paths = drawing_paths(sources, draw) if draw else []
    _check_node(settings.url, sources)
    keep_heaps_small()
    stop, watchers = threading.Event(), []
    for number, slug in enumerate(slugs([source.name for source in sources])):
        source, outputs = sources[number], list[Output]([Lines(as_json, stop)])
        outputs += [Publisher(broker, source.name, slug)] if broker else []
        outputs += [Recording(paths[number], source.fps)] if paths else []
        watchers.append(_Watcher(source, settings, outputs, stop))
    with _display([watcher.status for watcher in watchers], as_json):
        _run(watchers, stop)
    for number, watcher in enumerate(watchers):
        if watcher.status.frames:
            drew = f"; drew {paths[number]}" if paths and not watcher.failed else ""
            note(watcher.status.summary() + drew)
    return not any(watcher.failed for watcher in watchers)


def _check_node(url: str, sources: Sequence[Source]) -> None:
    """Refuse a wrong key or task at once. Only cameras wait for a node that is not up."""
    try:
        with Client(url, retries=0, timeout=10) as client:
            network = client.network()
    except InfidaError as error:
        if error.status is None and all(source.is_file for source in sources):
            raise InputError(f"{error}; start one with 'infida up', or give --url") from error
        if is_final(error) or error.status == 200:
            raise InputError(str(error)) from error
        return
    for source in sources:
        Task.named(source.task, network)
    if network["emulated"]:
        note("warning: this network is emulated: no model runs, so nothing will be found")


def _display(statuses: list[Status], as_json: bool) -> contextlib.AbstractContextManager[object]:
    shares_terminal = sys.stdout.isatty()
    if not sys.stderr.isatty() or (as_json and shares_terminal):
        return contextlib.nullcontext()
    return Live(
        console=Console(stderr=True, markup=False, highlight=False),
        get_renderable=lambda: view(statuses),
        refresh_per_second=2,
        transient=True,
        redirect_stdout=shares_terminal,
    )


def _run(watchers: list[_Watcher], stop: threading.Event) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    for watcher in watchers:
        watcher.start()
    for watcher in watchers:
        while watcher.is_alive() and not stop.is_set():
            watcher.join(0.1)
    deadline = monotonic() + _STOP_SECONDS
    for watcher in watchers:
        watcher.join(max(0.0, deadline - monotonic()))
        watcher.close()
