"""Publishing the events of all cameras, including those that an earlier run did not send."""

import math
import threading
from time import monotonic

from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from infida.cameras.delivery import home_assistant
from infida.cameras.delivery.broker import Broker
from infida.cameras.delivery.connection import OLD, Confirmation, Connection, warn_once
from infida.cameras.delivery.marks import Mark, short_hash
from infida.cameras.delivery.outbox import Declined, NotDelivered, Refused
from infida.cameras.delivery.store import Message
from infida_base.progress import note

_CONFIRM_SECONDS = 5.0
_NO_SUBSCRIBER = 0x10
_FAULTS_OF_THE_EVENT = (0x90, 0x95, 0x99)
# A broker keeps no event for a subscriber that is away. Home Assistant tries again every 10 s.
_RETURN_SECONDS = 15.0
_RESTART_SECONDS = 300.0


class EventSender:
    def __init__(self, broker: Broker) -> None:
        self.name, self._prefix = broker.name, broker.prefix
        self._has_failed, self._is_ready = False, threading.Event()
        self._unconfirmed: tuple[str, Confirmation] | None = None
        self._held_until, self._connected_at = -math.inf, -math.inf
        self._mark = Mark(f"{short_hash(broker.place)}.home-assistant")
        """This is set once Home Assistant has been heard at this broker."""
        self._connection = Connection(broker, self._on_change, self._on_home_assistant)
        self._connection.start()

    def readdressed(self, topic: str) -> str:
        return "/".join([self._prefix, *topic.split("/")[-2:]])

    def send(self, message: Message) -> None:
        connection = self._connection
        if not self._is_ready.wait(_CONFIRM_SECONDS):
            raise NotDelivered
        if monotonic() < self._held_until:
            raise NotDelivered("may still lack its subscribers, such as Home Assistant", 0.5)
        if len(message.body.encode()) > connection.limits.room_in(message.topic):
            raise Refused(f"takes no message over {connection.limits.packet_bytes} bytes")
        reason = self._published(message)
        if reason.is_failure:
            kind = Refused if reason.value in _FAULTS_OF_THE_EVENT else Declined
            raise kind(f"refuses a message to {message.topic} ({reason})")
        # After a power cut, the broker is up long before Home Assistant.
        is_early = monotonic() < self._connected_at + _RESTART_SECONDS
        if reason == _NO_SUBSCRIBER and is_early and self._mark.text is not None:
            raise Declined("has no subscriber for an event yet, although Home Assistant was there")

    def close(self) -> None:
        self._connection.close()

    def _published(self, message: Message) -> ReasonCode:
        # On a slow link, the answer to the last try may still come.
        if self._unconfirmed is None or self._unconfirmed[0] != message.body:
            confirmation = self._connection.publish(message.topic, message.body)
            if self._connection.limits.qos == 0:
                confirmation = self._connection.round_trip()
            self._unconfirmed = message.body, confirmation
        try:
            reason = self._unconfirmed[1].result(_CONFIRM_SECONDS)
        except TimeoutError:
            raise NotDelivered(f"does not confirm within {_CONFIRM_SECONDS:g} s") from None
        self._unconfirmed = None
        if reason is None:
            raise NotDelivered
        return reason

    def _on_change(self, problem: str) -> None:
        if problem:
            self._has_failed = True
            self._is_ready.clear()
            note(f"warning: {self.name} {problem}; trying again")
            return
        self._connected_at = monotonic()
        if self._has_failed:
            self._held_until = max(self._held_until, monotonic() + _RETURN_SECONDS)
            note("the MQTT broker is connected")
        self._has_failed = False
        self._is_ready.set()
        self._connection.subscribe([home_assistant.STATUS_TOPIC])
        if (is_old := self._connection.version == OLD) or self._connection.limits.qos == 0:
            what = "speaks only MQTT 3.1.1" if is_old else "allows only QoS 0"
            warn_once(f"{self.name} {what}, so events that its access list denies are lost unseen")

    def _on_home_assistant(self, message: MQTTMessage) -> None:
        # A retained message may be from before the broker's restart.
        if message.retain:
            return
        if message.payload == b"offline":
            self._held_until = monotonic() + _RESTART_SECONDS
        elif message.payload == b"online":
            self._held_until = monotonic() + home_assistant.SUBSCRIBING_SECONDS
        self._mark.set()
