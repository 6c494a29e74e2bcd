"""Sending events to one receiver in order. Each is sent until the receiver accepts it.

An event is saved before it is sent, and removed afterwards. So a crash in between sends it twice,
and a receiver can detect the duplicate by `event_id`. Watchers with the same home and receiver
share the store, and the one that holds its lock sends for all. If the receiver declines the
events of one topic, those of other topics go past them.
"""

import json
import math
import ssl
import threading
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from time import monotonic, sleep
from typing import Protocol

from filelock import FileLock, Timeout

from infida.cameras.delivery.runs import has_ended
from infida.cameras.delivery.store import NEWS_TOPIC, EventStore, Message, Owed
from infida_base.backoff import Backoff
from infida_base.progress import note

_POLL_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 5.0
_MOST_REFUSALS = 5
# One failure may be chance, and must not change the order of events.
_DECLINES_TO_PASS = 3
_REPEAT_SECONDS = 60.0


class NotDelivered(Exception):
    """An event was not delivered.

    The message completes a sentence that starts with the receiver's name. It is empty if the
    `Receiver` has already reported the reason.
    """

    def __init__(self, problem: str = "", pause_seconds: float | None = None) -> None:
        """`pause_seconds` is the time in which the receiver must get nothing."""
        super().__init__(problem)
        self.pause_seconds = pause_seconds


class Declined(NotDelivered):
    """The receiver answers, but does not take this topic's events at present."""


class Refused(NotDelivered):
    """The receiver works, but it rejects this one event."""


def connection_problem(error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        reason = error.verify_message.rstrip(".")
        return f"has a certificate that is not trusted ({reason}); see INFIDA_CA_FILE"
    if isinstance(error, ssl.SSLError):
        return f"fails at TLS ({error.reason}); check the scheme and the port"
    return f"cannot be reached ({getattr(error, 'strerror', None) or error})"


class Receiver(Protocol):
    name: str
    """The name for use in messages, such as "the webhook at example.org"."""

    def send(self, message: Message) -> None:
        """Return when the receiver has accepted the message. Raise NotDelivered if it has not."""

    def readdressed(self, topic: str) -> str:
        """Return the topic for an event that was meant for an earlier address."""

    def close(self) -> None: ...


def turn_at(store: Path) -> FileLock:
    return FileLock(store.with_suffix(".lock"), thread_local=False, blocking=False)


class Outbox:
    def __init__(self, receiver: Receiver, store: EventStore) -> None:
        self.receiver = receiver
        self.store = store
        self._turn = turn_at(store.path)
        self._added, self._hurry, self._closed = (threading.Event() for _ in range(3))
        self._problem = ""
        self._dropped = 0
        self._told_at = -math.inf
        self._declines: Counter[str] = Counter()
        self._passed_until: dict[str, float] = {}
        self._overtaken: set[str] = set()
        """While these topics waited, the receiver has taken another's event."""
        store.release_owed(has_ended)
        if waiting := sum(store.counts()):
            note(f"{events(waiting)} from an earlier run will go to {receiver.name}")
        self._thread = threading.Thread(target=self._send_all, daemon=True)
        self._thread.start()

    def add(self, messages: Sequence[Message], owed: Owed | None = None) -> None:
        if dropped := self.store.add(messages, owed):
            self._dropped += len(dropped)
            if monotonic() > self._told_at + _REPEAT_SECONDS:
                self._told_at = monotonic()
                time = json.loads(dropped[-1].body)["time"]
                note(
                    f"warning: too many events wait for {self.receiver.name}, so the oldest are "
                    f"dropped: {self._dropped} so far, up to {time}; see --keep-events"
                )
        self._added.set()

    def finish(self, patience_seconds: float, stop: threading.Event) -> None:
        """Wait until all events are sent, and then close the outbox.

        Give up when no event has been sent for `patience_seconds`. Once `stop` is set, a sent event
        no longer extends the wait.
        """
        self._hurry.set()
        deadline = monotonic() + patience_seconds
        last = math.inf
        while (waiting := sum(self.store.counts())) and monotonic() < deadline:
            if waiting < last and not stop.is_set():
                deadline = monotonic() + patience_seconds
                last = waiting
            sleep(0.02)
        for event in (self._closed, self._added, self._hurry):
            event.set()
        self._thread.join(0.5)
        kept, lost = self.store.counts()
        name = self.receiver.name
        if kept:
            place = self.store.path
            note(f"warning: {events(kept)} for {name} kept in {place}; the next run sends them")
        lost += self._dropped
        if lost:
            note(f"warning: {events(lost)} for {name} had to be dropped")
        self.receiver.close()
        self.store.close()
        self._turn.release()

    def _send_all(self) -> None:
        backoff = Backoff(_LONGEST_PAUSE_SECONDS, 0.25)
        refusals = 0
        while not self._closed.is_set():
            self._added.clear()
            if (message := self._next()) is None:
                self._added.wait(_POLL_SECONDS)
                continue
            try:
                self.receiver.send(message)
                self._note_taken(message.topic)
            except NotDelivered as error:
                refusals = refusals + 1 if isinstance(error, Refused) else 0
                if refusals < _MOST_REFUSALS and not self._is_unwanted_news(message, error):
                    self._tell(str(error))
                    self._pause(message.topic, error, backoff)
                    continue
                # Drop the event, because the receiver will never take it.
                self._dropped += 1
                self._forget_declines(message.topic)
                note(f"warning: {self.receiver.name} {error}, so this is dropped: {message.body}")
            self.store.remove(message)
            backoff.succeeded(None)
            refusals = 0

    def _next(self) -> Message | None:
        if not self._has_turn():
            return None
        passed = [topic for topic, until in self._passed_until.items() if monotonic() < until]
        if (message := self.store.oldest(but=passed)) is None:
            # Another watcher that shares the store may have died.
            self.store.release_owed(has_ended)
        return message

    def _note_taken(self, topic: str) -> None:
        self._forget_declines(topic)
        self._overtaken.update(self._passed_until)
        if not self._passed_until:
            self._tell("")

    def _forget_declines(self, topic: str) -> None:
        self._declines.pop(topic, None)
        self._passed_until.pop(topic, None)
        self._overtaken.discard(topic)

    def _is_unwanted_news(self, message: Message, error: NotDelivered) -> bool:
        """A webhook that knows only the events of objects may fail on those of a camera."""
        return isinstance(error, Declined) and message.topic in {NEWS_TOPIC} & self._overtaken

    def _pause(self, topic: str, error: NotDelivered, backoff: Backoff) -> None:
        if isinstance(error, Declined):
            self._declines[topic] += 1
            if self._declines[topic] >= _DECLINES_TO_PASS:
                self._passed_until[topic] = monotonic() + _LONGEST_PAUSE_SECONDS
                return
        if error.pause_seconds is not None:
            self._closed.wait(error.pause_seconds)
        elif self._hurry.wait(backoff.failed(None, monotonic())):
            self._closed.wait(0.25)

    def _has_turn(self) -> bool:
        try:
            if not self._turn.is_locked:
                self._turn.acquire()
        except Timeout:
            return False
        except OSError:
            # The store cannot be written either, so no other process shares it.
            pass
        return True

    def _tell(self, problem: str) -> None:
        if problem != self._problem and not self._closed.is_set():
            self._problem = problem
            name = self.receiver.name
            note(f"warning: {name} {problem}; events wait" if problem else f"{name} takes events")


def events(count: int) -> str:
    return "1 event" if count == 1 else f"{count} events"
