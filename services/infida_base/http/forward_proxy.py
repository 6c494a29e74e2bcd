"""Going through the proxy that `HTTP_PROXY` or `HTTPS_PROXY` names."""

import base64
import socket
from urllib.parse import unquote, urlsplit

from infida_base.errors import InputError
from infida_base.http.settings import port_of

_LONGEST_HEAD = 16 << 10


class ForwardProxy:
    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        if parts.scheme != "http":
            raise InputError(f"load cannot go through a {parts.scheme} proxy; set NO_PROXY")
        self.address = parts.hostname or "", port_of(url)
        login = unquote(f"{parts.username}:{parts.password or ''}").encode()
        line = b"proxy-authorization: Basic %b\r\n" % base64.b64encode(login)
        self.header_line = line if parts.username else b""

    def tunnel(self, host: str, port: int, timeout: float) -> socket.socket:
        """Return a connection to `host` through the proxy, for TLS.

        This blocks, and raises OSError if it fails.
        """
        target = f"{f'[{host}]' if ':' in host else host}:{port}".encode()
        with socket.create_connection(self.address, timeout) as connection:  # noqa: TID251
            request = b"CONNECT %b HTTP/1.1\r\nhost: %b\r\n%b\r\n"
            connection.sendall(request % (target, target, self.header_line))
            head = b""
            while b"\r\n\r\n" not in head and (piece := connection.recv(_LONGEST_HEAD - len(head))):
                head += piece
            if head.split()[1:2] != [b"200"]:
                status = head.partition(b"\r\n")[0].decode("latin-1")
                raise OSError(f"the proxy refused the connection: {status}")
            return connection.dup()
