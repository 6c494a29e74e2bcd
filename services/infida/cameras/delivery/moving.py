"""Moving waiting events to a corrected address.

A store is named after its receiver. A watcher takes from other stores only the events of its own
cameras, so no event goes to the receiver of another watcher.
"""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from filelock import Timeout

from infida.cameras.delivery.outbox import Outbox, events, turn_at
from infida.cameras.delivery.runs import has_ended
from infida.cameras.delivery.store import EventStore, Message
from infida_base.errors import InputError
from infida_base.progress import note


def take_own_events(outbox: Outbox, owners: set[str]) -> None:
    own = outbox.store.path
    for path in sorted(own.parent.glob(f"{_kind(own)}-*.sqlite")):
        if path != own:
            # A store that is in use, or of a later release, is left to its watcher.
            with contextlib.suppress(Timeout, InputError, OSError):
                if left := _move(path, outbox, lambda message: message.owner in owners):
                    advice = f"if they are for {outbox.receiver.name}, add --take-events {path}"
                    note(f"another address still has {events(left)} waiting; {advice}")


def take_all_events(path: Path, outboxes: list[Outbox]) -> None:
    outbox = next((each for each in outboxes if _kind(each.store.path) == _kind(path)), None)
    if not path.is_file() or _kind(path) not in ("mqtt", "webhook") or path.suffix != ".sqlite":
        raise InputError(f"--take-events {path} is no store of events; give one that a run named")
    if outbox is None:
        raise InputError(f"--take-events {path} needs --{_kind(path)}")
    if path.resolve() != outbox.store.path.resolve():
        try:
            _move(path, outbox, lambda message: True)
        except Timeout:
            raise InputError(f"a running watcher still uses {path}; stop it first") from None


def _kind(store: Path) -> str:
    return store.name.partition("-")[0]


def _move(path: Path, outbox: Outbox, is_wanted: Callable[[Message], bool]) -> int:
    """Return how many events stay behind."""
    with turn_at(path), contextlib.closing(EventStore(path, sys.maxsize)) as store:
        store.release_owed(has_ended)
        waiting = store.saved()
        if wanted := [*filter(is_wanted, waiting)]:
            readdressed = outbox.receiver.readdressed
            outbox.add([replace(m, topic=readdressed(m.topic), position=None) for m in wanted])
            note(f"{events(len(wanted))} for an earlier address will go to {outbox.receiver.name}")
            # Events that only memory holds now must stay in the old file.
            if not outbox.store.counts()[1]:
                store.remove(*wanted)
        return len(waiting) - len(wanted)
