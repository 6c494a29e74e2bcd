"""Deleting what a removed camera has left at the broker, also if it was removed between runs."""

import contextlib
import threading
from collections.abc import Container

from paho.mqtt.client import MQTTMessage

from infida.cameras.delivery import home_assistant
from infida.cameras.delivery.broker import Broker
from infida.cameras.delivery.connection import Confirmation, Connection
from infida.cameras.delivery.marks import Mark, events_folder, short_hash
from infida.cameras.delivery.switch import off_mark

_ANSWER_SECONDS = 10.0
_POLL_SECONDS = 0.5
_KINDS = ("availability", "counts", "enabled", "lines", "snapshot", "zones")


class Sweeper:
    """Each camera of a cameras file has a mark with its topic, until the broker is rid of it."""

    def __init__(self, broker: Broker, watcher: str) -> None:
        self._broker, self._start = broker, f"{short_hash(broker.place, watcher)}-"
        self._sweeps: dict[str, _Sweep] = {}

    def note_in_use(self, topic: str) -> None:
        if sweep := self._sweeps.pop(topic, None):
            sweep.cancel()
        self._mark(topic).set(topic)

    def sweep_all_but(self, topics: Container[str]) -> None:
        with contextlib.suppress(OSError):
            for path in events_folder().glob(f"{self._start}*.topic"):
                topic = Mark(path.name).text
                if topic and topic not in topics and topic not in self._sweeps:
                    self._sweeps[topic] = _Sweep(self._broker, topic, self._mark(topic))

    def finish(self, seconds: float) -> None:
        for sweep in self._sweeps.values():
            sweep.join(seconds if sweep.connection.is_up.is_set() else 0)

    def _mark(self, topic: str) -> Mark:
        return Mark(f"{self._start}{short_hash(topic)}.topic")


class _Sweep(threading.Thread):
    def __init__(self, broker: Broker, topic: str, mark: Mark) -> None:
        super().__init__(daemon=True)
        self._broker, self._topic, self._mark = broker, topic, mark
        self._retained: dict[str, bytes] = {}
        self._cancelled, self._deleting = threading.Event(), threading.Lock()
        self.connection = Connection(broker, lambda problem: None, self._on_message)
        self.connection.start()
        self.start()

    def cancel(self) -> None:
        with self._deleting:
            self._cancelled.set()

    def run(self) -> None:
        while not self._cancelled.wait(_POLL_SECONDS):
            if self.connection.is_up.is_set() and self._sweep():
                break
        self.connection.close()

    def _sweep(self) -> bool:
        connection, topic = self.connection, self._topic
        connection.subscribe([f"{topic}/#", home_assistant.discovery_topics(topic)])
        # A broker sends only so many messages before it waits for their confirmations.
        known = -1
        while known < len(self._retained):
            known = len(self._retained)
            if not _is_answered(connection.round_trip()):
                return False
        with self._deleting:
            if self._cancelled.is_set():
                return True
            # If the camera is online, it has moved to another watcher.
            if self._retained.get(f"{topic}/availability") != b"online":
                sent = [connection.publish(each, retain=True) for each in [*self._retained]]
                if not all(map(_is_answered, sent)):
                    return False
                off_mark(self._broker.place, topic).set(None)
            self._mark.set(None)
        return True

    def _on_message(self, message: MQTTMessage) -> None:
        # Another watcher's prefix may begin with this camera's topic.
        kind = message.topic.removeprefix(f"{self._topic}/").partition("/")[0]
        is_ours = kind in _KINDS or not message.topic.startswith(f"{self._topic}/")
        if message.retain and is_ours:
            self._retained[message.topic] = bytes(message.payload)


def _is_answered(confirmation: Confirmation) -> bool:
    with contextlib.suppress(TimeoutError):
        return confirmation.result(_ANSWER_SECONDS) is not None
    return False
