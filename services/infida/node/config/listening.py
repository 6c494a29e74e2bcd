"""Taking a node's port, or saying why that is not possible."""

import errno
import os
import socket

from infida_base.errors import InputError


def listen(node: str, host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=4096)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {port}, which '{node}' needs, is taken; "
                "stop what uses it, or choose other ports with --base-port"
            ) from error
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise InputError(
            f"'{node}' cannot listen on {host}:{port} ({reason}); "
            "run it on the machine that has that address, or give infida node --host and --port"
        ) from error
