"""Keeping callers without a key from using up the node's sockets.

The newest connections are listed. When the list is full its oldest leaves it, and is closed unless
it has shown a key by then. A caller with a key shows it within moments of connecting.
"""

import resource
from collections import OrderedDict
from typing import Protocol

# This is twice the listening socket's backlog. The whole backlog may be accepted before any
# connection is read.
_MOST = 8192


class _Connection(Protocol):
    def close_unless_key_was_shown(self) -> None: ...


class Newcomers:
    def __init__(self) -> None:
        open_files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = _MOST if open_files < 0 else min(_MOST, open_files // 2)
        self._oldest_first: OrderedDict[_Connection, None] = OrderedDict()

    def add(self, connection: _Connection) -> None:
        self._oldest_first[connection] = None
        if len(self._oldest_first) > self._most:
            self._oldest_first.popitem(last=False)[0].close_unless_key_was_shown()

    def remove(self, connection: _Connection) -> None:
        self._oldest_first.pop(connection, None)
