"""`--mqtt`: one camera's counts, snapshot, availability and switch.

Each camera has its own connection, because a broker keeps one last will for a connection.
"""

import contextlib
import json
import threading
from collections.abc import Mapping
from time import monotonic

from paho.mqtt.client import MQTTMessage

from infida.cameras.addresses import slugs
from infida.cameras.delivery import home_assistant
from infida.cameras.delivery.broker import Broker, Connection
from infida.cameras.delivery.switch import Switch
from infida.cameras.detector import Task
from infida.cameras.reports import Output, Report
from infida.cameras.scene.objects import Counts

_LAST_MESSAGES_SECONDS = 2.0
# One refused frame does not make a camera unavailable, but this long without a frame does.
_OFFLINE_AFTER_SECONDS = 5.0


class Publisher(Output):
    def __init__(
        self, broker: Broker, name: str, topic: str, switch: Switch, has_snapshots: bool
    ) -> None:
        self._topic = topic
        self._switch = switch
        self._device = home_assistant.Device(name, topic, has_snapshots)
        self._labels: set[str] = set()
        self._counts: Counts | None = None
        self._retained: dict[str, str | bytes] = {}
        """The retained messages by topic.

        All are sent again on each new connection, because a restarted broker has lost them.
        """
        self._lock = threading.RLock()
        self._worked_at = monotonic()
        self._going_offline: threading.Timer | None = None
        self._connection = Connection(broker, self._on_change)
        client = self._client = self._connection.client
        client.will_set(f"{topic}/availability", "offline", qos=1, retain=True)
        client.on_message = lambda _client, _data, message: self._on_message(message)
        self._retain(self._device.messages((), None) | {f"{topic}/enabled": switch.state})
        self._connection.start()

    def opened(self, task: Task, seconds: float | None) -> None:
        if task.detects:
            self._labels.update(task.classes)
        self._retain(self._device.messages(sorted(self._labels), self._counts))

    def report(self, report: Report) -> None:
        if report.counts != self._counts:
            self._publish(report.counts)
        snapshot = report.events[-1].snapshot if report.events else None
        if snapshot:
            self._retain({f"{self._topic}/snapshot": snapshot.jpeg})
        self._worked_at = monotonic()
        self._set_availability("online")

    def failing(self, problem: str) -> None:
        with self._lock:
            if self._going_offline is None:
                seconds = self._worked_at + _OFFLINE_AFTER_SECONDS - monotonic()
                self._going_offline = threading.Timer(max(seconds, 0), self._time_is_up)
                self._going_offline.daemon = True
                self._going_offline.start()

    def switched_off(self) -> None:
        self._set_availability("offline")

    def close(self) -> None:
        self._set_availability("offline")
        if self._connection.is_up.wait(_LAST_MESSAGES_SECONDS):
            # The broker confirms in order, so this also waits for all earlier messages.
            last = self._client.publish(f"{self._topic}/availability", "offline", 1, True)
            with contextlib.suppress(RuntimeError, ValueError):
                last.wait_for_publish(_LAST_MESSAGES_SECONDS)
        self._connection.close()

    def _publish(self, counts: Counts) -> None:
        self._labels |= {*counts.in_view}
        messages = self._device.messages(sorted(self._labels), counts)
        messages[f"{self._topic}/counts"] = json.dumps(counts.in_view)
        for kind, shapes in (("zones", counts.zones), ("lines", counts.lines)):
            for slug, numbers in zip(slugs([*shapes]), shapes.values(), strict=True):
                messages[f"{self._topic}/{kind}/{slug}"] = json.dumps(numbers)
        with self._lock:
            is_first = self._counts is None
            self._counts = counts
            self._retain(messages)
            for topic in [*filter(self._is_of_a_shape, self._retained.keys() - messages)]:
                del self._retained[topic]
                self._client.publish(topic, retain=True)
            if is_first:
                self._subscribe()

    def _time_is_up(self) -> None:
        with self._lock:
            if self._going_offline is threading.current_thread():
                self._set_availability("offline")

    def _set_availability(self, state: str) -> None:
        with self._lock:
            self._going_offline = None
            self._retain({f"{self._topic}/availability": state})

    def _retain(self, messages: Mapping[str, str | bytes]) -> None:
        with self._lock:
            for topic, payload in messages.items():
                if self._retained.get(topic) != payload:
                    self._retained[topic] = payload
                    if self._connection.is_up.is_set():
                        self._client.publish(topic, payload, retain=True)

    def _on_change(self, problem: str) -> None:
        if not problem:
            with self._lock:
                self._subscribe()
                for topic, payload in self._retained.items():
                    self._client.publish(topic, payload, retain=True)

    def _subscribe(self) -> None:
        ours = ("enabled/set", "availability", "zones/+", "lines/+")
        topics = [*(f"{self._topic}/{end}" for end in ours), self._device.topics]
        self._client.subscribe([(topic, 1) for topic in topics])

    def _on_message(self, message: MQTTMessage) -> None:
        topic = message.topic
        text = message.payload.decode(errors="replace")
        with self._lock:
            if topic == f"{self._topic}/enabled/set":
                self._switch.command(text)
                self._retain({f"{self._topic}/enabled": self._switch.state})
            elif topic == f"{self._topic}/availability":
                # The will of an earlier run arrives when the broker gives up on its connection.
                if text == "offline" and self._retained.get(topic) == "online":
                    self._client.publish(topic, "online", retain=True)
            elif text and self._is_of_a_removed_shape(topic):
                # An earlier run left this message. An empty retained message deletes it.
                self._client.publish(topic, retain=True)

    def _is_of_a_removed_shape(self, topic: str) -> bool:
        is_unknown = self._counts is not None and topic not in self._retained
        return is_unknown and self._is_of_a_shape(topic)

    def _is_of_a_shape(self, topic: str) -> bool:
        ours = f"{self._topic}/zones/", f"{self._topic}/lines/"
        return topic.startswith(ours) or home_assistant.is_of_a_shape(topic)
