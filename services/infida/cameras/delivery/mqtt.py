"""`--mqtt`: one camera's counts, snapshot, availability and switch.

Each camera has its own connection, because a broker keeps one last will for a connection.
"""

import contextlib
import io
import json
import threading
from collections.abc import Mapping
from functools import partial

from paho.mqtt.client import MQTTMessage
from PIL import Image

from infida.cameras.addresses import slugs
from infida.cameras.delivery import home_assistant
from infida.cameras.delivery.broker import Broker
from infida.cameras.delivery.connection import Confirmation, Connection, warn_once
from infida.cameras.delivery.switch import Switch
from infida.cameras.detector import Task
from infida.cameras.reports import News, Output, Report
from infida.cameras.scene.objects import Counts

_LAST_MESSAGES_SECONDS = 2.0
_SMALLEST_SNAPSHOT_SIDE = 64


class Publisher(Output):
    def __init__(
        self, broker: Broker, name: str, topic: str, switch: Switch, has_snapshots: bool
    ) -> None:
        self._broker, self._topic = broker, topic
        self._switch = switch
        self._device = home_assistant.Device(name, topic, has_snapshots)
        self._labels: set[str] = set()
        self._counts: Counts | None = None
        self._retained: dict[str, str | bytes] = {}
        """The retained messages by topic.

        All are sent again on each new connection, because a restarted broker has lost them.
        """
        self._lock = threading.RLock()
        self._is_blind = False
        will = f"{topic}/availability", "offline"
        self._connection = Connection(broker, self._on_change, self._on_message, will)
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
        if not self._is_blind:
            self._set_availability("online")

    def news(self, news: News) -> None:
        self._is_blind = news.event_type != "camera_back"
        if self._is_blind:
            self._set_availability("offline")

    def switched_off(self) -> None:
        self._set_availability("offline")

    def close(self) -> None:
        self._set_availability("offline")
        if self._connection.is_up.wait(_LAST_MESSAGES_SECONDS):
            with contextlib.suppress(TimeoutError):
                # The broker confirms in order, so this also waits for all earlier messages.
                self._send(f"{self._topic}/availability", "offline").result(_LAST_MESSAGES_SECONDS)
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
                self._send(topic, "")
            if is_first:
                self._subscribe()

    def _set_availability(self, state: str) -> None:
        self._retain({f"{self._topic}/availability": state})

    def _retain(self, messages: Mapping[str, str | bytes]) -> None:
        with self._lock:
            for topic, payload in messages.items():
                if self._retained.get(topic) != payload:
                    self._retained[topic] = payload
                    self._send(topic, payload)

    def _send(self, topic: str, payload: str | bytes) -> Confirmation:
        room = self._connection.limits.room_in(topic)
        if isinstance(payload, bytes) and len(payload) > room:
            warn_once(f"{self._broker.name} limits its messages, so it gets smaller snapshots")
            payload = _shrunk(payload, room)
        if len(payload.encode() if isinstance(payload, str) else payload) > room:
            warn_once(f"{self._broker.name} takes no message as large as that for {topic}")
            return self._connection.round_trip()
        confirmation = self._connection.publish(topic, payload, retain=True)
        confirmation.add_done_callback(partial(self._warn_if_refused, topic))
        return confirmation

    def _warn_if_refused(self, topic: str, confirmation: Confirmation) -> None:
        if (reason := confirmation.result()) is not None and reason.is_failure:
            topics = self._topic if topic.startswith(f"{self._topic}/") else topic.partition("/")[0]
            warn_once(f"{self._broker.name} refuses messages under {topics}/ ({reason})")

    def _on_change(self, problem: str) -> None:
        if not problem:
            if not self._connection.limits.retains:
                consequence = "a new subscriber gets counts only when they change"
                warn_once(f"{self._broker.name} retains no messages, so {consequence}")
            with self._lock:
                self._subscribe()
                self._send_all()

    def _send_all(self) -> None:
        with self._lock:
            for topic, payload in self._retained.items():
                self._send(topic, payload)

    def _subscribe(self) -> None:
        ours = ("enabled/set", "availability", "zones/+", "lines/+")
        theirs = home_assistant.discovery_topics(self._topic), home_assistant.STATUS_TOPIC
        self._connection.subscribe([*(f"{self._topic}/{end}" for end in ours), *theirs])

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
                    self._send(topic, "online")
            elif topic == home_assistant.STATUS_TOPIC:
                if text == "online" and not self._connection.limits.retains:
                    self._send_all()
                    # It subscribes to the states only when it has read the discovery messages.
                    again = threading.Timer(home_assistant.SUBSCRIBING_SECONDS, self._send_all)
                    again.daemon = True
                    again.start()
            elif text and self._is_of_a_removed_shape(topic):
                # An earlier run left this message. An empty retained message deletes it.
                self._send(topic, "")

    def _is_of_a_removed_shape(self, topic: str) -> bool:
        is_unknown = self._counts is not None and topic not in self._retained
        return is_unknown and self._is_of_a_shape(topic)

    def _is_of_a_shape(self, topic: str) -> bool:
        ours = f"{self._topic}/zones/", f"{self._topic}/lines/"
        return topic.startswith(ours) or home_assistant.is_of_a_shape(topic)


def _shrunk(jpeg: bytes, room: float) -> bytes:
    with Image.open(io.BytesIO(jpeg)) as image:
        while len(jpeg) > room and max(image.size) > _SMALLEST_SNAPSHOT_SIDE:
            image.thumbnail((max(image.size) * 0.7,) * 2)
            image.save(buffer := io.BytesIO(), "JPEG")
            jpeg = buffer.getvalue()
    return jpeg
