"""What happened in a rehearsal, in order: the faults, and what the nodes logged."""

import asyncio
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from infida.node.exchange.errors import ModelFailure, RequestError
from infida.rehearsal.loop import HOST
from infida_base import clock
from infida_base.errors import InputError

_LOGGERS = {"infida": logging.INFO, "asyncio": logging.ERROR, "uvicorn.error": logging.ERROR}
# These come from a node's surroundings. Any other exception is an error in the code.
_EXPECTED = (InputError, RequestError, ModelFailure, OSError, asyncio.CancelledError)


class Event(NamedTuple):
    moment: float
    """On the virtual clock."""
    node: str
    kind: str
    """fault, load, evict, crash (an error in the code), or the level of another log line."""
    text: str
    fields: dict[str, Any]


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
        handled = sys.exception()
        if record.exc_info or (handled is not None and not isinstance(handled, _EXPECTED)):
            kind = "crash"
        self.add(HOST.get(), kind, self.format(record), **fields)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """The log goes here, and nowhere else, until the block ends."""
        loggers = [logging.getLogger(name) for name in _LOGGERS]
        before = [(logger.level, logger.propagate) for logger in loggers]
        for logger in loggers:
            logger.addHandler(self)
            logger.setLevel(_LOGGERS[logger.name])
            logger.propagate = False
        try:
            yield
        finally:
            for logger, (level, logger.propagate) in zip(loggers, before, strict=True):
                logger.removeHandler(self)
                logger.setLevel(level)
