"""A faulty link in front of a node."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx


@contextlib.contextmanager
def proxy(port, to_port, tamper):
    """`tamper(request, body)` gives the body to answer with, or None to hang up instead."""

    class Relay(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self):
            self.close_connection = True
            self.body = content = self.rfile.read(int(self.headers.get("content-length", 0)))
            url, headers = f"http://127.0.0.1:{to_port}{self.path}", dict(self.headers)
            answer = http.request(self.command, url, content=content, headers=headers)
            if (body := tamper(self, answer.content)) is not None:
                head = "".join(f"{name}: {value}\r\n" for name, value in answer.headers.items())
                self.wfile.write(f"HTTP/1.1 {answer.status_code} -\r\n{head}\r\n".encode() + body)
                self.close_connection = len(body) < len(answer.content)

        do_GET = do_POST = relay

    with (
        httpx.Client(trust_env=False) as http,
        ThreadingHTTPServer(("127.0.0.1", port), Relay) as server,
    ):
        # A dead node behind it, or a client that has left, only ends that connection.
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
