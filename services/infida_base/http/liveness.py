"""How every client of ours avoids a connection that has died without notice.

A NAT forgets an idle connection, and a changed address ends all of them, and neither end is told.
So an idle connection is soon given up, and the kernel ends one whose packets get no reply.
"""

import socket

IDLE_SECONDS = 4.0
"""No connection is used again after it was idle this long. Some NATs forget one after 30 s."""
QUIET_SECONDS, QUIET_IDLE_SECONDS = 25.0, 28.0
"""A quiet client keeps one connection alive by using it every `QUIET_SECONDS`.

It gives the connection up after it was idle for `QUIET_IDLE_SECONDS`.
"""
SILENCE_SECONDS = 5
"""The kernel ends a connection that was silent this long.

That is half of a request's usual deadline, so there is time to send the request again.
"""

_FIRST_PROBE_SECONDS = 3
_TCP_OPTIONS = {
    "TCP_KEEPIDLE": _FIRST_PROBE_SECONDS,
    # This is the same option on macOS.
    "TCP_KEEPALIVE": _FIRST_PROBE_SECONDS,
    "TCP_KEEPINTVL": 1,
    "TCP_KEEPCNT": SILENCE_SECONDS - _FIRST_PROBE_SECONDS,
    # Probes are not sent while data waits for its acknowledgement. Only Linux has this limit.
    "TCP_USER_TIMEOUT": SILENCE_SECONDS * 1000,
}
SOCKET_OPTIONS = [
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    *(
        (socket.IPPROTO_TCP, getattr(socket, name), value)
        for name, value in _TCP_OPTIONS.items()
        if hasattr(socket, name)
    ),
]
