"""A relay on loopback that loses connections as a NAT does: neither end is told."""

import contextlib
import ctypes
import select
import socket
import struct
import threading
import time

_SO_ATTACH_FILTER = 26
# One instruction of a socket filter: keep 0 bytes of every packet.
_DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))


class Nat:
    """Forgets a connection that is idle for `idle_seconds`, and all of them on `change_address`.

    With `acknowledges`, the relay's kernel still takes the bytes, as that of a proxy does.
    Without, the packets are dropped, which needs Linux.
    """

    def __init__(self, to_port, idle_seconds=3600.0, port=0, acknowledges=True):
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port, self.connections = self._listener.getsockname()[1], 0
        self.url = f"http://127.0.0.1:{self.port}"
        self._to_port, self._idle_seconds, self._acknowledges = to_port, idle_seconds, acknowledges
        self._live, self._forgotten = {}, []
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        for pair in [*self._live, *self._forgotten, [self._listener]]:
            for end in pair:
                end.close()

    def change_address(self):
        with self._lock:
            for pair in list(self._live):
                self._forget(pair)

    def _forget(self, pair):
        del self._live[pair]
        self._forgotten.append(pair)
        if not self._acknowledges:
            program = struct.pack("HP", 1, ctypes.addressof(_DROP_ALL))
            pair[0].setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

    def _serve(self):
        while not self._stop.is_set():
            ends = [end for pair in list(self._live) for end in pair]
            ready = select.select([self._listener, *ends], [], [], 0.02)[0]
            with self._lock:
                for pair, used in list(self._live.items()):
                    if time.monotonic() > used + self._idle_seconds:
                        self._forget(pair)
                    elif any(end in ready for end in pair):
                        self._pass_on(pair, ready)
                if self._listener in ready:
                    self._accept()

    def _accept(self):
        near = self._listener.accept()[0]
        self.connections += 1
        try:
            far = socket.create_connection(("127.0.0.1", self._to_port))
        except OSError:
            near.close()
        else:
            self._live[near, far] = time.monotonic()

    def _pass_on(self, pair, ready):
        source, target = pair if pair[0] in ready else pair[::-1]
        with contextlib.suppress(OSError):
            if data := source.recv(1 << 16):
                self._live[pair] = time.monotonic()
                return target.sendall(data)
        del self._live[pair]
        source.close()
        return target.close()
