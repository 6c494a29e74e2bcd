"""A connection to an MQTT broker, which reconnects and keeps to the broker's limits.

It speaks MQTT 5, in which a broker says why it refuses a message. It falls back to 3.1.1.
"""

import math
import secrets
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, partial
from time import monotonic

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from infida.cameras.delivery.broker import Broker
from infida.cameras.delivery.outbox import connection_problem
from infida_base.backoff import Pause
from infida_base.errors import InputError
from infida_base.progress import note

NEW, OLD = MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311
_OTHER_VERSION, _NO_RETAINING, _LOWER_QOS = 0x84, 0x9A, 0x9B
_SUCCESS = ReasonCode(PacketTypes.UNSUBACK)
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 4.0
# A broker of MQTT 3.1.1 can refuse a message only by closing the connection.
_SHORT_SECONDS, _MOST_SHORT, _PAUSE_AFTER_SHORT_SECONDS = 2.0, 3, 30.0
_MOST_HEADER_BYTES = 10

Confirmation = Future[ReasonCode | None]
"""This gets the broker's answer, or None if the connection ended first."""


@dataclass(frozen=True)
class Limits:
    packet_bytes: float = math.inf
    retains: bool = True
    qos: int = 1
    unconfirmed: int = 20
    keep_alive_seconds: int = 20

    def as_announced(self, announced: Properties | None) -> "Limits":
        value = partial(getattr, announced)
        return Limits(
            value("MaximumPacketSize", math.inf),
            bool(value("RetainAvailable", True)),
            value("MaximumQoS", 1),
            min(value("ReceiveMaximum", Limits.unconfirmed), Limits.unconfirmed),
            value("ServerKeepAlive", self.keep_alive_seconds),
        )

    def room_in(self, topic: str) -> float:
        """Return how many bytes a message of this topic may have."""
        return self.packet_bytes - len(topic.encode()) - _MOST_HEADER_BYTES


class _End(Enum):
    FAILED = auto()
    UNANSWERED = auto()
    OTHER_VERSION = auto()
    NEW_LIMITS = auto()
    WAS_UP = auto()


@cache
def warn_once(text: str) -> None:
    """Every camera has a connection, and each would say the same."""
    note(f"warning: {text}")


class Connection:
    def __init__(
        self,
        broker: Broker,
        changed: Callable[[str], None],
        received: Callable[[MQTTMessage], None],
        will: tuple[str, str] | None = None,
    ) -> None:
        """`changed` is called with each new problem, and with an empty string on connecting."""
        self._broker, self._changed, self._received, self._will = broker, changed, received, will
        self.is_up, self._closed = threading.Event(), threading.Event()
        self.limits, self.version = Limits(), NEW
        # With an id, the broker ends our old connection before it accepts the new one.
        self._id = f"infida{secrets.token_hex(8)}"
        self._client: Client | None = None
        self._problem = ""
        self._lock = threading.Lock()
        self._answers: dict[int, Confirmation] = {}

    def start(self) -> None:
        threading.Thread(target=self._keep_up, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        if client := self._client:
            client.disconnect()

    def publish(self, topic: str, payload: str | bytes = b"", retain: bool = False) -> Confirmation:
        qos, retain = self.limits.qos, retain and self.limits.retains
        return self._confirmation(lambda client: client.publish(topic, payload, qos, retain).mid)

    def subscribe(self, topics: Iterable[str]) -> Confirmation:
        wanted = [(topic, self.limits.qos) for topic in topics]
        return self._confirmation(lambda client: client.subscribe(wanted)[1])

    def round_trip(self) -> Confirmation:
        """Ask for nothing. With the answer, the broker has dealt with all that was sent before."""
        return self._confirmation(lambda client: client.unsubscribe(self._id)[1])

    def _confirmation(self, send: Callable[[Client], int | None]) -> Confirmation:
        client, confirmation = self._client, Confirmation()
        number = send(client) if client and self.is_up.is_set() else None
        with self._lock:
            if number is not None and client is self._client and self.is_up.is_set():
                # The answer may have come first.
                confirmation = self._answers.setdefault(number, confirmation)
                if confirmation.done():
                    del self._answers[number]
                return confirmation
        confirmation.set_result(None)
        return confirmation

    def _on_answer(self, number: int, reason: ReasonCode) -> None:
        with self._lock:
            if (confirmation := self._answers.pop(number, None)) is None:
                self._answers[number] = early = Confirmation()
                early.set_result(reason)
                return
        confirmation.set_result(reason)

    def _keep_up(self) -> None:
        pause, short = Pause(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS), 0
        while not self._closed.is_set():
            began = monotonic()
            if (end := self._connect_with_either()) is _End.NEW_LIMITS:
                continue
            if end is _End.UNANSWERED:
                may_want = self._broker.tls and not self._broker.certificate
                advice = "; if it wants a client certificate, give --mqtt-cert" * may_want
                self._failed(f"closes the connection without an answer{advice}")
            is_short = end is _End.WAS_UP and monotonic() < began + _SHORT_SECONDS
            short = short + 1 if is_short and not self._closed.is_set() else 0
            if end is _End.WAS_UP:
                pause.reset()
            if short >= _MOST_SHORT:
                advice = "it may limit the size of messages, or refuse retained ones"
                warn_once(f"{self._broker.name} keeps closing the connection; {advice}")
            self._closed.wait(_PAUSE_AFTER_SHORT_SECONDS if short >= _MOST_SHORT else pause.seconds)
            pause.double()

    def _connect_with_either(self) -> _End:
        end = self._connect(NEW)
        # Some old brokers just hang up. So does a proxy whose broker is starting, so ask again.
        if end is _End.UNANSWERED and self._connect(OLD, only_asks=True) is _End.WAS_UP:
            end = self._connect(NEW)
            end = _End.OTHER_VERSION if end is _End.UNANSWERED else end
        return self._connect(OLD) if end is _End.OTHER_VERSION else end

    def _connect(self, version: MQTTProtocolVersion, only_asks: bool = False) -> _End:
        """Connect, and return when the connection has ended."""
        end, ended = _End.UNANSWERED, threading.Event()

        def on_connect(reason: ReasonCode, announced: Properties | None) -> None:
            nonlocal end
            end = self._judge(version, reason, announced)
            if end is not _End.WAS_UP or only_asks or self._closed.is_set():
                client.disconnect()
            else:
                self.version, self._problem = version, ""
                self.is_up.set()
                self._changed("")

        def on_disconnect(reason: ReasonCode, is_announced: bool) -> None:
            if self.is_up.is_set():
                self._failed("has closed the connection" + f" ({reason})" * is_announced)
            ended.set()

        try:
            client = self._client = self._new_client(version)
            client.on_connect = lambda _c, _d, _flags, reason, more: on_connect(reason, more)
            client.on_disconnect = lambda _c, _d, flags, reason, _more: on_disconnect(
                reason, flags.is_disconnect_packet_from_server
            )
            client.connect(self._broker.host, self._broker.port, self.limits.keep_alive_seconds)
            # Only with paho's own thread may other threads publish.
            client.loop_start()
            ended.wait()
            client.loop_stop()
        except (OSError, ValueError, InputError) as error:
            self._failed(connection_problem(error))
            end = _End.FAILED
        with self._lock:
            self.is_up.clear()
            unanswered, self._answers = self._answers.values(), {}
        for confirmation in unanswered:
            if not confirmation.done():
                confirmation.set_result(None)
        return end

    def _new_client(self, version: MQTTProtocolVersion) -> Client:
        broker, limits = self._broker, self.limits
        client = Client(
            CallbackAPIVersion.VERSION2, self._id, protocol=version, reconnect_on_failure=False
        )
        client.max_inflight_messages = limits.unconfirmed
        if broker.login:
            client.username_pw_set(*broker.login)
        if broker.tls:
            client.tls_set_context(broker.tls_context())
        if self._will:
            client.will_set(*self._will, qos=limits.qos, retain=limits.retains)
        client.on_message = lambda _c, _d, message: self._received(message)
        client.on_publish = lambda _c, _d, number, reason, _more: self._on_answer(number, reason)
        client.on_subscribe = client.on_unsubscribe = lambda _c, _d, number, reasons, _more: (
            self._on_answer(number, max(reasons, default=_SUCCESS))
        )
        return client

    def _judge(
        self, version: MQTTProtocolVersion, reason: ReasonCode, announced: Properties | None
    ) -> _End:
        before = self.limits
        if not reason.is_failure:
            self.limits = limits = before.as_announced(announced)
            # A client cannot change these two while it is connected.
            fixed = [(each.unconfirmed, each.keep_alive_seconds) for each in (before, limits)]
            return _End.WAS_UP if fixed[0] == fixed[1] else _End.NEW_LIMITS
        if reason == _OTHER_VERSION and version == NEW:
            return _End.OTHER_VERSION
        # The broker has refused the will, before it could announce its limits.
        if reason == _NO_RETAINING:
            self.limits = replace(before, retains=False)
        elif reason == _LOWER_QOS:
            self.limits = replace(before, qos=0)
        if self.limits != before:
            return _End.NEW_LIMITS
        self._failed(f"refuses the connection ({reason})")
        return _End.FAILED

    def _failed(self, problem: str) -> None:
        self.is_up.clear()
        if problem != self._problem and not self._closed.is_set():
            self._problem = problem
            self._changed(problem)
