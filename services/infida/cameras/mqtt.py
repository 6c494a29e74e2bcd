"""`--mqtt`: publishing a source's events, counts and availability.

Each source has its own connection, because a broker keeps one last will for a connection.
"""

import contextlib
import json
import math
import os
import threading
from dataclasses import asdict, dataclass, field
from time import monotonic
from urllib.parse import urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from infida.cameras.addresses import is_url, split_login
from infida.cameras.detector import Task
from infida.cameras.home_assistant import discovery_messages
from infida.cameras.reports import Output, Report
from infida_base.errors import InputError
from infida_base.http.settings import tls_context
from infida_base.progress import note

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_QUEUED_EVENTS = 1000
_LAST_MESSAGES_SECONDS = 3.0
# One refused frame does not make a camera unavailable.
_OFFLINE_AFTER_SECONDS = 3.0


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool
    prefix: str
    login: tuple[str, str] | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> "Broker":
        scheme, login, rest = split_login(url if is_url(url) else f"mqtt://{url}")
        try:
            parts = urlsplit(f"//{rest}")
            host, port, prefix = parts.hostname, parts.port or _PORTS[scheme], parts.path.strip("/")
        except (ValueError, KeyError):
            host, port, prefix = None, 0, ""
        if not host or scheme not in _PORTS or {*"+#?"} & {*rest}:
            raise InputError("--mqtt should look like mqtt://user:password@host:1883/prefix")
        if login and not login[1]:
            login = login[0], os.environ.get("INFIDA_MQTT_PASSWORD", "")
        return cls(host, port, _PORTS[scheme] == _PORTS["mqtts"], prefix or "infida", login)


class Publisher(Output):
    def __init__(self, broker: Broker, name: str, slug: str) -> None:
        self._broker, self._name, self._topic = broker, name, f"{broker.prefix}/{slug}"
        self._labels: set[str] = set()
        self._retained = discovery_messages(name, self._topic, ())
        """By topic. All are sent again on each connection, as a restarted broker has lost them."""
        self._lock, self._connected = threading.Lock(), threading.Event()
        self._problem, self._failing_since = "", math.inf
        client = self._client = Client(CallbackAPIVersion.VERSION2)
        if broker.login:
            client.username_pw_set(*broker.login)
        if broker.tls:
            client.tls_set_context(tls_context())
        client.will_set(f"{self._topic}/availability", "offline", qos=1, retain=True)
        client.max_queued_messages_set(_QUEUED_EVENTS)
        client.reconnect_delay_set(1, 10)
        client.on_connect = lambda _client, _data, _flags, reason, _more: self._on_connect(reason)
        client.on_connect_fail = lambda *_: self._warn("cannot be reached")
        client.on_disconnect = lambda *_: self._on_disconnect()
        client.connect_async(broker.host, broker.port, keepalive=30)
        client.loop_start()

    def opened(self, task: Task, seconds: float | None) -> None:
        self._announce({*task.classes} if task.detects else set())

    def report(self, report: Report) -> None:
        self._failing_since = math.inf
        self._announce({*report.counts})
        self._retain({f"{self._topic}/counts": json.dumps(report.counts)})
        self._retain({f"{self._topic}/availability": "online"})
        for event in report.events:
            origin = {"source": self._name, "time_s": round(report.frame.time_s, 3)}
            self._client.publish(f"{self._topic}/events", json.dumps(asdict(event) | origin), qos=1)

    def failing(self, problem: str) -> None:
        self._failing_since = min(self._failing_since, monotonic())
        if monotonic() >= self._failing_since + _OFFLINE_AFTER_SECONDS:
            self._retain({f"{self._topic}/availability": "offline"})

    def close(self) -> None:
        client, topic = self._client, f"{self._topic}/availability"
        self._retain({topic: "offline"})
        if self._connected.wait(_LAST_MESSAGES_SECONDS):
            # The broker confirms in order, so this also waits for the events.
            with contextlib.suppress(RuntimeError, ValueError):
                client.publish(topic, "offline", 1, True).wait_for_publish(_LAST_MESSAGES_SECONDS)
        client.on_disconnect = None
        client.disconnect()

    def _announce(self, labels: set[str]) -> None:
        if not labels <= self._labels:
            self._labels |= labels
            self._retain(discovery_messages(self._name, self._topic, sorted(self._labels)))

    def _retain(self, messages: dict[str, str]) -> None:
        with self._lock:
            for topic, payload in messages.items():
                if self._retained.get(topic) != payload:
                    self._retained[topic] = payload
                    if self._connected.is_set():
                        self._client.publish(topic, payload, retain=True)

    def _on_connect(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            return self._warn(f"refuses the connection ({reason})")
        with self._lock:
            self._connected.set()
            for topic, payload in self._retained.items():
                self._client.publish(topic, payload, retain=True)
        if self._problem:
            self._problem = ""
            note(f"{self._name}: the MQTT broker is connected")
        return None

    def _on_disconnect(self) -> None:
        self._connected.clear()
        if not self._problem:
            self._warn("has closed the connection")

    def _warn(self, problem: str) -> None:
        if problem != self._problem:
            self._problem, place = problem, f"{self._broker.host}:{self._broker.port}"
            note(f"warning: {self._name}: the MQTT broker at {place} {problem}; trying again")
