"""Where the reports of all cameras go, as the command's flags say."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from infida.cameras.addresses import slugs
from infida.cameras.controls import Controls
from infida.cameras.delivery.broker import Broker, EventSender
from infida.cameras.delivery.mqtt import Publisher
from infida.cameras.delivery.outbox import Outbox, Posting
from infida.cameras.delivery.store import EventStore
from infida.cameras.delivery.switch import Switch
from infida.cameras.delivery.webhook import Webhook
from infida.cameras.outputs.paths import paths_for
from infida.cameras.outputs.printing import Lines
from infida.cameras.outputs.recording import SUFFIXES, Recording
from infida.cameras.outputs.snapshots import SnapshotFolder
from infida.cameras.reports import Output
from infida.cameras.source import Source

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


class Destinations:
    """The outputs of all cameras. It checks the flags at once, and connects only in `open`."""

    def __init__(self, flags: Flags, stop: threading.Event) -> None:
        self._flags = flags
        self._stop = stop
        self._broker = Broker.parse(flags.mqtt) if flags.mqtt else None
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

    def outputs_for(self, controls: Controls) -> list[Output]:
        """Return the outputs for an admitted source.

        They are in such an order that an event is saved before it is shown anywhere.
        """
        source = controls.orders.source
        outputs: list[Output] = []
        if self._webhook:
            outputs.append(Posting(self._outboxes["webhook"]))
        if broker := self._broker:
            names = list(self._known)
            slug = slugs(names)[names.index(source.name)]
            topic = f"{broker.prefix}/{slug}"
            switch = Switch(controls, broker.place, topic)
            outputs.append(Posting(self._outboxes["mqtt"], f"{topic}/events"))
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
