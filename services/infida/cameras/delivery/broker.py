"""An MQTT broker's address, and a connection to it that reconnects automatically."""

import os
import secrets
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from infida.cameras.addresses import is_url, split_login
from infida.cameras.delivery.outbox import NotDelivered, connection_problem
from infida.cameras.delivery.store import Message, store_path
from infida_base.errors import InputError
from infida_base.http.settings import tls_context
from infida_base.progress import note

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_KEEP_ALIVE_SECONDS = 20
_CONFIRM_SECONDS = 5.0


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
        if not host or scheme not in _PORTS or any(sign in rest for sign in "+#?"):
            raise InputError("--mqtt should look like mqtt://user:password@host:1883/prefix")
        if login and not login[1]:
            login = login[0], os.environ.get("INFIDA_MQTT_PASSWORD", "")
        return cls(host, port, _PORTS[scheme] == _PORTS["mqtts"], prefix or "infida", login)

    @property
    def place(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def store_path(self) -> Path:
        return store_path("mqtt", f"{self.place}/{self.prefix}")


class Connection:
    """A connection to a broker. Set the will and the callbacks on `client`, then call `start`."""

    def __init__(self, broker: Broker, changed: Callable[[str], None]) -> None:
        """`changed` is called with each new problem, and with an empty string on connecting."""
        self._broker = broker
        self._changed = changed
        self._problem = ""
        self.is_up = threading.Event()
        # With an id, the broker ends our old connection before it accepts the new one.
        client = self.client = Client(CallbackAPIVersion.VERSION2, f"infida{secrets.token_hex(8)}")
        if broker.login:
            client.username_pw_set(*broker.login)
        if broker.tls:
            client.tls_set_context(tls_context())
        client.reconnect_delay_set(1, 4)
        client.on_connect = lambda _client, _data, _flags, reason, _more: self._on_connect(reason)
        # Paho calls this while it handles the error, but does not pass the error as an argument.
        client.on_connect_fail = lambda *_: self._failed(connection_problem(sys.exception()))
        client.on_disconnect = lambda *_: self._failed(self._problem or "has closed the connection")

    def start(self) -> None:
        self.client.connect_async(self._broker.host, self._broker.port, _KEEP_ALIVE_SECONDS)
        self.client.loop_start()

    def close(self) -> None:
        self.client.on_disconnect = self.client.on_connect_fail = None
        self.client.disconnect()

    def _on_connect(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._failed(f"refuses the connection ({reason})")
        else:
            self._problem = ""
            self.is_up.set()
            self._changed("")

    def _failed(self, problem: str) -> None:
        self.is_up.clear()
        if problem != self._problem:
            self._problem = problem
            self._changed(problem)


class EventSender:
    """Publishes the events of all cameras, including those that an earlier run did not send."""

    def __init__(self, broker: Broker) -> None:
        self.name = f"the MQTT broker at {broker.place}"
        self._is_failing = False
        self._unconfirmed: tuple[str, MQTTMessageInfo] | None = None
        self._confirmed = threading.Condition()
        self._last_confirmed = 0
        self._connection = Connection(broker, self._tell)
        self._connection.client.on_publish = lambda _c, _d, number, *_: self._on_confirm(number)
        self._connection.start()

    def send(self, message: Message) -> None:
        # Paho sends an unconfirmed message again on each new connection, so we publish it once.
        if self._unconfirmed is None or self._unconfirmed[0] != message.body:
            if not self._connection.is_up.wait(_CONFIRM_SECONDS):
                raise NotDelivered
            sent = self._connection.client.publish(message.topic, message.body, qos=1)
            self._unconfirmed = message.body, sent
        number = self._unconfirmed[1].mid
        with self._confirmed:
            if not self._confirmed.wait_for(
                lambda: self._last_confirmed == number, _CONFIRM_SECONDS
            ):
                raise NotDelivered

    def close(self) -> None:
        self._connection.close()

    def _on_confirm(self, number: int) -> None:
        with self._confirmed:
            self._last_confirmed = number
            self._confirmed.notify()

    def _tell(self, problem: str) -> None:
        if problem:
            note(f"warning: {self.name} {problem}; trying again")
        elif self._is_failing:
            note("the MQTT broker is connected")
        self._is_failing = bool(problem)
