"""Sending events to one receiver in order. Each is sent until the receiver accepts it.

An event is saved before it is sent, and removed afterwards. So a crash in between sends it twice,
and a receiver can detect the duplicate by `event_id`. Watchers with the same home and receiver
share the store, and the one that holds its lock sends for all.
"""

import json
import math
import ssl
import threading
from collections.abc import Sequence
from time import monotonic, sleep
from typing import Protocol

from filelock import FileLock, Timeout

from infida.cameras.delivery.store import EventStore, Message
from infida.cameras.reports import Output, Report
from infida_base.backoff import Backoff
from infida_base.progress import note

_POLL_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 5.0
_MOST_REFUSALS = 5
_REPEAT_SECONDS = 60.0


class NotDelivered(Exception):
    """An event was not delivered.

    The message completes a sentence that starts with the receiver's name. It is empty if the
    `Receiver` has already reported the reason.
    """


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

    def close(self) -> None: ...


class Outbox:
    def __init__(self, receiver: Receiver, store: EventStore) -> None:
        self._receiver = receiver
        self._store = store
        self._turn = FileLock(store.path.with_suffix(".lock"), thread_local=False)
        self._added, self._hurry, self._closed = (threading.Event() for _ in range(3))
        self._problem = ""
        self._dropped = 0
        self._told_at = -math.inf
        if waiting := sum(store.counts()):
            note(f"{_events(waiting)} from an earlier run will go to {receiver.name}")
        self._thread = threading.Thread(target=self._send_all, daemon=True)
        self._thread.start()

    def add(self, messages: Sequence[Message]) -> None:
        if dropped := self._store.add(messages):
            self._dropped += len(dropped)
            if monotonic() > self._told_at + _REPEAT_SECONDS:
                self._told_at = monotonic()
                time = json.loads(dropped[-1].body)["time"]
                note(
                    f"warning: too many events wait for {self._receiver.name}, so the oldest are "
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
        last = self._store.oldest()
        while (oldest := self._store.oldest()) and monotonic() < deadline:
            if oldest != last and not stop.is_set():
                deadline = monotonic() + patience_seconds
                last = oldest
            sleep(0.02)
        for event in (self._closed, self._added, self._hurry):
            event.set()
        self._thread.join(0.5)
        kept, lost = self._store.counts()
        name = self._receiver.name
        if kept:
            place = self._store.path
            note(f"warning: {_events(kept)} for {name} kept in {place}; the next run sends them")
        lost += self._dropped
        if lost:
            note(f"warning: {_events(lost)} for {name} had to be dropped")
        self._receiver.close()
        self._store.close()
        self._turn.release()

    def _send_all(self) -> None:
        backoff = Backoff(_LONGEST_PAUSE_SECONDS, 0.25)
        refusals = 0
        while not self._closed.is_set():
            self._added.clear()
            message = self._store.oldest() if self._has_turn() else None
            if message is None:
                self._added.wait(_POLL_SECONDS)
                continue
            try:
                self._receiver.send(message)
                self._tell("")
            except NotDelivered as error:
                refusals = refusals + 1 if isinstance(error, Refused) else 0
                if refusals < _MOST_REFUSALS:
                    self._tell(str(error))
                    if self._hurry.wait(backoff.failed(None, monotonic())):
                        self._closed.wait(0.25)
                    continue
                # Drop the event, because it would hold up all later events.
                self._dropped += 1
                note(f"warning: {self._receiver.name} {error}, so this is dropped: {message.body}")
            self._store.remove(message)
            backoff.succeeded(None)
            refusals = 0

    def _has_turn(self) -> bool:
        try:
            if not self._turn.is_locked:
                self._turn.acquire(blocking=False)
        except Timeout:
            return False
        except OSError:
            # The store cannot be written either, so no other process shares it.
            pass
        return True

    def _tell(self, problem: str) -> None:
        if problem != self._problem and not self._closed.is_set():
            self._problem = problem
            name = self._receiver.name
            note(f"warning: {name} {problem}; events wait" if problem else f"{name} takes events")


class Posting(Output):
    """Puts one camera's events into an outbox."""

    def __init__(self, outbox: Outbox, topic: str = "") -> None:
        self._outbox = outbox
        self._topic = topic

    def report(self, report: Report) -> None:
        if report.events:
            self._outbox.add([Message(self._topic, json.dumps(m)) for m in report.messages()])


def _events(count: int) -> str:
    return "1 event" if count == 1 else f"{count} events"
