"""Telling apart the two meanings of SIGHUP: "read your files again", and "the terminal closed"."""

import os
import signal
import sys

from infida_base.errors import InputError


class Terminal:
    """Tells whether the process's terminal has been closed.

    Create it early. From then on, SIGHUP is ignored until a handler is set, so it cannot kill the
    process.
    """

    def __init__(self) -> None:
        if sys.platform == "win32":
            raise InputError("a node does not run on Windows; run it in Docker or WSL")
        under_nohup = signal.signal(signal.SIGHUP, signal.SIG_IGN) == signal.SIG_IGN
        self._was_open = not under_nohup and _has_terminal()

    def was_closed(self) -> bool:
        return self._was_open and not _has_terminal()


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True
