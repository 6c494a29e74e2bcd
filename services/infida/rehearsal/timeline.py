"""What happened in a rehearsal, in order: the faults, and what the nodes logged."""

import asyncio
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pydantic import ValidationError

from infida.rehearsal.loop import HOST
from infida_base import clock

_LOGGERS = {"infida": logging.INFO, "asyncio": logging.ERROR, "uvicorn.error": logging.ERROR}


class Event(NamedTuple):
    moment: float
    """This is a time on the virtual clock."""
    node: str
    kind: str
    """This is fault, load, evict, crash (an error in the code), or another log line's level."""
    text: str
    fields: dict[str, Any]


def _is_error_in_the_code(error: BaseException | None) -> bool:
    """Return whether the exception shows an error in the code.

    Our own exceptions are raised on purpose, and the others named here come from outside.
    """
    if error is None or isinstance(error, OSError | ValidationError | asyncio.CancelledError):
        return False
    return not type(error).__module__.startswith("infida")


class Timeline(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.events: list[Event] = []

    def add(self, node: str, kind: str, text: str, **fields: Any) -> None:
        self.events.append(Event(clock.now(), node, kind, text, fields))

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[0] is asyncio.CancelledError:
            return  # This is how a killed node's tasks end.
        fields = dict(getattr(record, "fields", {}))
        kind = fields.pop("event", record.levelname.lower())
        # A handler may log an exception as a plain line, so look at what is being handled too.
        if record.exc_info or _is_error_in_the_code(sys.exception()):
            kind = "crash"
        self.add(HOST.get(), kind, self.format(record), **fields)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Send the log here, and nowhere else, until the block ends."""
        loggers = [logging.getLogger(name) for name in _LOGGERS]
        before = [(logger.level, logger.propagate) for logger in loggers]
        for logger in loggers:
            logger.addHandler(self)
            logger.setLevel(_LOGGERS[logger.name])
            logger.propagate = False
        try:
            yield
        finally:
            for logger, (level, propagate) in zip(loggers, before, strict=True):
                logger.propagate = propagate
                logger.removeHandler(self)
                logger.setLevel(level)
