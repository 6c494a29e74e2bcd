"""Putting one camera's events into an outbox."""

import json
import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from infida.cameras.delivery.outbox import Outbox
from infida.cameras.delivery.store import NEWS_TOPIC, Message, Owed
from infida.cameras.reports import News, Output, Report

# After a crash, a stay in a zone is at most this much too short.
_OWED_SECONDS = 2.0


class Posting(Output):
    def __init__(self, outbox: Outbox, run: str, owner: Callable[[], str], topic: str = "") -> None:
        """`topic` starts the camera's MQTT topics. A webhook has none."""
        self._outbox, self._run, self._owner = outbox, run, owner
        self._events_topic = topic and f"{topic}/events"
        self._news_topic = f"{topic}/{NEWS_TOPIC}".lstrip("/")
        self._owed_at = -math.inf

    def report(self, report: Report) -> None:
        if report.events or (report.owed and monotonic() > self._owed_at + _OWED_SECONDS):
            self._owed_at = monotonic()
            told, owed = (
                [self._message(self._events_topic, body) for body in bodies]
                for bodies in (report.messages(), report.owed_messages())
            )
            self._outbox.add(told, Owed(self._run, report.source, owed))

    def news(self, news: News) -> None:
        self._outbox.add([self._message(self._news_topic, news.as_json())])

    def _message(self, topic: str, body: dict[str, Any]) -> Message:
        return Message(topic, json.dumps(body), self._owner())
