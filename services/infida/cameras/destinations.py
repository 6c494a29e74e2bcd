"""Where the reports of all cameras go, as the command's flags say."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from infida.cameras.addresses import slugs, without_login
from infida.cameras.controls import Controls
from infida.cameras.delivery.broker import Broker
from infida.cameras.delivery.event_sender import EventSender
from infida.cameras.delivery.marks import Mark, short_hash
from infida.cameras.delivery.moving import take_all_events, take_own_events
from infida.cameras.delivery.mqtt import Publisher
from infida.cameras.delivery.outbox import Outbox
from infida.cameras.delivery.posting import Posting
from infida.cameras.delivery.runs import Run
from infida.cameras.delivery.store import EventStore
from infida.cameras.delivery.sweeping import Sweeper
from infida.cameras.delivery.switch import Switch
from infida.cameras.delivery.webhook import Webhook
from infida.cameras.outputs.paths import paths_for
from infida.cameras.outputs.printing import Lines
from infida.cameras.outputs.recording import SUFFIXES, Recording
from infida.cameras.outputs.snapshots import SnapshotFolder
from infida.cameras.reports import Output
from infida.cameras.source import Source
from infida_base.errors import InputError

# At the end of a run, wait this long for a receiver that accepts no events.
_PATIENCE_SECONDS = 4.0


@dataclass(frozen=True)
class Flags:
    as_json: bool
    draw: Path | None
    snapshots: Path | None
    snapshots_mb: float
    mqtt: str | None
    webhook: str | None
    keep_events: int
    mqtt_cert: Path | None = None
    mqtt_key: Path | None = None
    take_events: Sequence[Path] = ()


class Destinations:
    """The outputs of all cameras. It checks the flags at once, and connects only in `open`."""

    def __init__(
        self, flags: Flags, watcher: str, has_cameras_file: bool, stop: threading.Event
    ) -> None:
        """`watcher` is the same whenever this watcher is started again."""
        if (flags.mqtt_cert or flags.mqtt_key) and not flags.mqtt:
            raise InputError("--mqtt-cert and --mqtt-key need --mqtt")
        self._flags, self._watcher, self._stop = flags, watcher, stop
        self._broker = None
        self._sweeper: Sweeper | None = None
        self._run: Run | None = None
        if flags.mqtt:
            self._broker = Broker.parse(flags.mqtt, flags.mqtt_cert, flags.mqtt_key)
            # Only a cameras file can lose a camera and stay the same watcher.
            if has_cameras_file:
                self._sweeper = Sweeper(self._broker, self._watcher)
        self._webhook = Webhook(flags.webhook) if flags.webhook else None
        self._outboxes: dict[str, Outbox] = {}
        self._known: dict[str, Source] = {}
        """All sources so far.

        They are kept so that a new one never takes another's topic or file.
        """
        self.drawings: dict[str, Path] = {}
        folder = flags.snapshots
        self.snapshots = SnapshotFolder(folder, flags.snapshots_mb) if folder else None

    def admit(self, sources: Sequence[Source]) -> None:
        """Register the sources and choose their files. On an InputError, nothing is changed."""
        known = self._known | {source.name: source for source in sources}
        if self._flags.draw:
            paths = paths_for([*known.values()], "--draw", self._flags.draw, SUFFIXES)
            self.drawings = dict(zip(known, paths, strict=True)) | self.drawings
        self._known = known

    def open(self) -> None:
        most = self._flags.keep_events
        if self._webhook:
            store = EventStore(self._webhook.store_path, most)
            self._outboxes["webhook"] = Outbox(self._webhook, store)
        if self._broker:
            store = EventStore(self._broker.store_path, most)
            self._outboxes["mqtt"] = Outbox(EventSender(self._broker), store)
        for path in self._flags.take_events:
            take_all_events(path, [*self._outboxes.values()])
        for outbox in self._outboxes.values():
            take_own_events(outbox, {*map(self._owner, self._known.values())})
        if self._outboxes:
            self._run = Run()

    def forget_all_but(self, sources: Sequence[Source]) -> None:
        """Delete what other cameras of this watcher have left. They must have stopped."""
        names = {source.name for source in sources}
        for name in self._known.keys() - names:
            if mark := self.lost_mark(name):
                mark.set(None)
        if self._sweeper:
            self._sweeper.sweep_all_but({*map(self._topic, names)})

    def lost_mark(self, camera: str) -> Mark | None:
        """Return the mark that is set while receivers take the camera to be lost."""
        return Mark(f"{short_hash(self._watcher, camera)}.lost") if self._outboxes else None

    def _owner(self, source: Source) -> str:
        """Two containers may have different files at one path, so the camera counts too."""
        place = source.address if source.is_file else without_login(source.address)
        return short_hash(self._watcher, source.name, place, source.task)

    def _topic(self, camera: str) -> str:
        assert self._broker is not None
        names = list(self._known)
        return f"{self._broker.prefix}/{slugs(names)[names.index(camera)]}"

    def _posting(self, kind: str, controls: Controls, topic: str = "") -> Posting:
        assert self._run is not None
        outbox = self._outboxes[kind]
        return Posting(outbox, self._run.name, lambda: self._owner(controls.orders.source), topic)

    def outputs_for(self, controls: Controls) -> list[Output]:
        """Return the outputs for an admitted source.

        They are in such an order that an event is saved before it is shown anywhere.
        """
        source = controls.orders.source
        outputs: list[Output] = []
        if self._webhook:
            outputs.append(self._posting("webhook", controls))
        if broker := self._broker:
            topic = self._topic(source.name)
            if self._sweeper:
                self._sweeper.note_in_use(topic)
            switch = Switch(controls, broker.place, topic)
            outputs.append(self._posting("mqtt", controls, topic))
            outputs.append(Publisher(broker, source.name, topic, switch, bool(self.snapshots)))
        outputs.append(Lines(self._flags.as_json, self._stop))
        if source.name in self.drawings:
            outputs.append(Recording(self.drawings[source.name], source.fps))
        return outputs

    def close(self) -> None:
        waits = [
            threading.Thread(target=outbox.finish, args=(_PATIENCE_SECONDS, self._stop))
            for outbox in self._outboxes.values()
        ]
        for wait in waits:
            wait.start()
        for wait in waits:
            wait.join()
        if self._sweeper:
            self._sweeper.finish(_PATIENCE_SECONDS)
        if self._run:
            self._run.end()
