"""The main loop of `infida watch`: it starts a thread for each source, reloads, and stops."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from time import monotonic

from rich.console import Console
from rich.live import Live

from infida.cameras.addresses import without_secrets
from infida.cameras.camera import Camera, Settings
from infida.cameras.controls import Controls
from infida.cameras.destinations import Destinations, Flags
from infida.cameras.detector import Task, is_final
from infida.cameras.outputs.display import Status, view
from infida.cameras.outputs.printing import Problems
from infida.cameras.reloading import SourceList
from infida.cameras.source import Source
from infida.client import Client, InfidaError
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.runtime.memory import keep_heaps_small

# On stopping, wait only this long for a thread. It may be waiting for a dead camera or node.
_STOP_SECONDS = 2.0
_POLL_SECONDS = 0.5


class _Watcher(threading.Thread):
    def __init__(self, source: Source, settings: Settings, destinations: Destinations) -> None:
        super().__init__(name=source.name, daemon=True)
        self.status = Status(source.name)
        self.failed = False
        self.controls = Controls(source)
        self._outputs = [self.status, Problems(source.name)]
        self._outputs += destinations.outputs_for(self.controls)
        self._camera = Camera(
            self.controls,
            settings,
            self._outputs,
            destinations.snapshots,
            destinations.lost_mark(source.name),
        )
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


class _Watchers:
    """The watchers that run now, one for each source in the list."""

    def __init__(self, settings: Settings, destinations: Destinations) -> None:
        self._settings = settings
        self._destinations = destinations
        self.by_name: dict[str, _Watcher] = {}

    def take_up(self, sources: Sequence[Source]) -> list[str]:
        """Start, change and stop watchers to match `sources`. Return a phrase for each change."""
        gone = [name for name in self.by_name if name not in {each.name for each in sources}]
        removed = [self.by_name.pop(name) for name in gone]
        done = [f"removed {n}" for n in gone]
        for watcher in removed:
            watcher.controls.remove()
        _wait_for(removed)
        self._destinations.forget_all_but(sources)
        for source in sources:
            known = self.by_name.get(source.name)
            if known and known.controls.orders.source == source:
                continue
            done.append(f"{'changed' if known else 'added'} {source.name}")
            if known and known.is_alive():
                known.controls.change_to(source)
            else:
                self.by_name[source.name] = _Watcher(source, self._settings, self._destinations)
                self.by_name[source.name].start()
        return done

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for a watcher to end. Return whether any was running at the call."""
        alive = next((each for each in self.by_name.values() if each.is_alive()), None)
        if alive is not None:
            alive.join(seconds)
        return alive is not None

    def stop(self) -> None:
        for watcher in self.by_name.values():
            watcher.controls.stop()
        _wait_for([*self.by_name.values()])


def _wait_for(watchers: Sequence[_Watcher]) -> None:
    deadline = monotonic() + _STOP_SECONDS
    for watcher in watchers:
        watcher.join(max(0.0, deadline - monotonic()))
        watcher.close()


def watch(source_list: SourceList, settings: Settings, flags: Flags) -> bool:
    """Watch until every recording has ended, or until SIGINT or SIGTERM.

    Return False if a source failed.
    """
    sources = source_list.read()
    stop = threading.Event()
    destinations = Destinations(flags, source_list.identity, source_list.has_cameras_file, stop)
    destinations.admit(sources)
    _check_node(settings.url, sources, may_be_away=not all(each.is_file for each in sources))
    keep_heaps_small()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    destinations.open()
    watchers = _Watchers(settings, destinations)
    with _display(lambda: [each.status for each in [*watchers.by_name.values()]], flags.as_json):
        watchers.take_up(sources)
        while not stop.is_set() and watchers.wait(_POLL_SECONDS):
            if source_list.has_changed():
                _reload(source_list, settings.url, destinations, watchers)
        watchers.stop()
    destinations.close()
    for name, watcher in watchers.by_name.items():
        if watcher.status.frames:
            path = None if watcher.failed else destinations.drawings.get(name)
            note(watcher.status.summary(f"; drew {path}" if path else ""))
    return not any(watcher.failed for watcher in watchers.by_name.values())


def _reload(
    source_list: SourceList, url: str, destinations: Destinations, watchers: _Watchers
) -> None:
    try:
        sources = source_list.read()
        _check_node(url, sources, may_be_away=True)
        destinations.admit(sources)
    except InputError as error:
        note(f"warning: the changed cameras file is refused, and nothing changes: {error}")
    else:
        note(f"took up the cameras file: {', '.join(watchers.take_up(sources)) or 'no change'}")


def _check_node(url: str, sources: Sequence[Source], may_be_away: bool) -> None:
    """Raise InputError at once for a wrong key or task.

    A node that does not answer is an error only if `may_be_away` is not set.
    """
    try:
        with Client(url, retries=0, timeout=10) as client:
            network = client.network()
    except InfidaError as error:
        if error.status is None and not may_be_away:
            raise InputError(f"{error}; start one with 'infida up', or give --url") from error
        if is_final(error) or error.status == 200:
            raise InputError(str(error)) from error
        return
    for source in sources:
        task = Task.named(source.task, network)
        layout = source.layout
        if not task.detects and (layout.zones or layout.lines):
            raise InputError(
                f"{source.name} has zones or lines, but '{task.name}' classifies images; "
                "give it a task that detects objects"
            )
    if network["emulated"]:
        note("warning: this network is emulated: no model runs, so nothing will be found")


def _display(
    statuses: Callable[[], list[Status]], as_json: bool
) -> contextlib.AbstractContextManager[object]:
    shares_terminal = sys.stdout.isatty()
    if not sys.stderr.isatty() or (as_json and shares_terminal):
        return contextlib.nullcontext()
    return Live(
        console=Console(stderr=True, markup=False, highlight=False),
        get_renderable=lambda: view(statuses()),
        refresh_per_second=2,
        transient=True,
        redirect_stdout=shares_terminal,
    )
