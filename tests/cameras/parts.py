"""Real parts around a watcher: videos, an RTSP server, a web camera, mosquitto, the command."""

import contextlib
import getpass
import http.server
import io
import json
import os
import select
import shutil
import signal
import socket
import socketserver
import ssl
import subprocess
import sys
import threading
import time
from fractions import Fraction
from itertools import islice
from pathlib import Path

import av
import paho.mqtt.client as paho
import pytest
from paho.mqtt.publish import single
from PIL import Image

from infida.cameras.source import Source
from infida.cameras.video.reading import Reader
from tests.live import ROOT, until

SYSTEM_PYTHON = "/usr/bin/python3"


def write_video(
    path, images, fps=10, rotation=0, mirrored=False, muxing=None, squeeze=1, **options
):
    with av.open(str(path), "w", options=muxing) as file:
        options = {"preset": "ultrafast", "g": str(fps), "crf": "18"} | options
        stream = file.add_stream("libx264", fps, options=options)
        for number, image in enumerate(images):
            if not number:
                stream.codec_context.width, stream.codec_context.height = image.size
                stream.codec_context.sample_aspect_ratio = Fraction(squeeze)
                stream.set_display_rotation(rotation, hflip=mirrored)
            file.mux(stream.encode(av.VideoFrame.from_image(image)))
        file.mux(stream.encode(None))
    return path


def frames_of(address, most=None, fps=5, name="clip", **settings):
    reader = Reader(Source(name, str(address), None, fps, **settings))
    with contextlib.closing(reader.frames(threading.Event())) as frames:
        return [*islice(frames, most)]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def serving(port, *command):
    with subprocess.Popen([*map(str, command)], stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: accepts(port))
            yield process
        finally:
            process.kill()


def rtsp_server(port, video, *login, kind="plain"):
    check = "import gi; gi.require_version('GstRtspServer', '1.0')"
    if not shutil.which(SYSTEM_PYTHON) or subprocess.call([SYSTEM_PYTHON, "-c", check]):
        pytest.skip("GStreamer's RTSP server is not installed")
    script = Path(__file__).with_name("rtsp_server.py")
    return serving(port, SYSTEM_PYTHON, script, port, video, kind, *login)


def mosquitto(port, folder=None, *settings):
    """`settings` are lines of its configuration, which is written into `folder`."""
    if not (program := shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("mosquitto is not installed")
    if folder is None:
        return serving(port, program, "-p", port)
    lines = f"user {getpass.getuser()}", "allow_anonymous true", f"listener {port} 127.0.0.1"
    (file := folder / "mosquitto.conf").write_text("\n".join([*lines, *settings, ""]))
    return serving(port, program, "-c", file)


@contextlib.contextmanager
def subscribed(port, keepalive=60):
    """Every message of the broker, as a list of topics and texts that grows."""
    messages, ready = [], threading.Event()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("#", 1)
    client.on_subscribe = lambda *_: ready.set()
    client.on_message = lambda _c, _d, got: messages.append(
        (got.topic, got.payload.decode("latin-1"))
    )
    client.connect("127.0.0.1", port, keepalive)
    client.loop_start()
    try:
        assert ready.wait(30)
        yield messages
    finally:
        client.disconnect()
        client.loop_stop()


def publish(port, topic, text):
    single(topic, text, qos=1, hostname="127.0.0.1", port=port)


def server_context(certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, Path(certificate).with_name("key.pem"))
    return context


class Relay(socketserver.ThreadingTCPServer):
    """Passes connections on to a port, perhaps out of TLS."""

    daemon_threads, block_on_close = True, False

    def __init__(self, to_port, certificate=None):
        self._to_port, self._certificate, self._resets = to_port, certificate, 0
        self._half_open = []
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.port = self.server_address[1]
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def reset_clients(self):
        """The server is not told, until `end_half_open`."""
        self._resets += 1

    def end_half_open(self):
        while self._half_open:
            self._half_open.pop().close()

    def finish_request(self, client, _):
        resets = self._resets
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            if self._certificate:
                context = server_context(self._certificate)
                client = stack.enter_context(context.wrap_socket(client, server_side=True))
            server = stack.enter_context(socket.create_connection(("127.0.0.1", self._to_port)))
            while resets == self._resets:
                for end in select.select([client, server], [], [], 0.05)[0]:
                    if not (content := end.recv(65536)):
                        return
                    (server if end is client else client).sendall(content)
            self._half_open.append(server.dup())

    def __exit__(self, *_):
        self.shutdown()
        self.end_half_open()
        self.server_close()


class Hook(http.server.HTTPServer):
    """A webhook's receiver. `status(event)` is its answer, and `taken` has what got a 200."""

    def __init__(self, port, status=lambda event: 200, headers=()):
        self.taken, self.requests = taken, requests = [], []
        self.times = times = []

        class Handler(http.server.BaseHTTPRequestHandler):
            def log_message(self, *_):
                pass

            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                requests.append((self.headers, body))
                times.append(time.monotonic())
                if (answer := status(event := json.loads(body))) == 200:
                    taken.append(event)
                self.send_response_only(answer)
                for header in headers:
                    self.send_header(*header)
                self.end_headers()

        super().__init__(("127.0.0.1", port), Handler)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class WebCamera(http.server.ThreadingHTTPServer):
    """Serves `image` as /stream (MJPEG) and /snapshot.jpg, and the files of `folder`."""

    daemon_threads = True

    def __init__(self, image, folder=ROOT, certificate=None):
        camera = self
        self.asked, self.streaming, self.framing = [], 0, b"--frame\r\n%b\r\n"
        self.stalled, self.closed, self.sent = False, threading.Event(), 0
        self.show(image)

        class Handler(http.server.SimpleHTTPRequestHandler):
            def __init__(self, *arguments):
                super().__init__(*arguments, directory=folder)

            def log_message(self, *_):
                pass

            def do_GET(self):
                camera.asked.append(self.path)
                with contextlib.suppress(OSError):
                    if self.path.startswith("/stream"):
                        camera.streaming += 1
                        try:
                            self.stream()
                        finally:
                            camera.streaming -= 1
                    elif self.path.startswith("/moved/"):
                        place = self.path.removeprefix("/moved").encode()
                        self.wfile.write(b"HTTP/1.0 302 -\r\nLocation: %b\r\n\r\n" % place)
                    elif self.path == "/snapshot.jpg":
                        self.wfile.write(b"HTTP/1.0 200 OK\r\n" + camera.part)
                    else:
                        super().do_GET()

            def stream(self):
                kind = b"multipart/x-mixed-replace; boundary=frame"
                self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: %b\r\n\r\n" % kind)
                while not camera.closed.wait(0.05):
                    if not camera.stalled:
                        self.wfile.write(camera.framing % camera.part)
                        camera.sent += 1

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        if certificate:
            self.socket = server_context(certificate).wrap_socket(self.socket, server_side=True)
            self.url = self.url.replace("http", "https")
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def handle_error(self, *_):
        """A client may hang up at any time."""

    def show(self, image: Image.Image):
        image.save(buffer := io.BytesIO(), "JPEG", quality=90)
        head = b"Content-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % buffer.tell()
        self.part = head + buffer.getvalue()

    def __exit__(self, *_):
        self.closed.set()
        self.shutdown()
        self.server_close()


class Command:
    """An infida command in the background, whose output can be read while it runs."""

    def __init__(self, folder, *arguments, env=None):
        self._out, self._errors = folder / "command.out", folder / "command.err"
        with self._out.open("wb") as out, self._errors.open("wb") as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "infida", *map(str, arguments)],
                stdout=out,
                stderr=errors,
                env=os.environ | {"INFIDA_HOME": str(folder / "home")} | (env or {}),
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.errors())

    def lines(self, source=None):
        lines = map(json.loads, self._out.read_text().split("\n")[:-1])
        return [line for line in lines if source in (None, line["source"])]

    def events(self, source=None):
        return [event for line in self.lines(source) for event in line["events"]]

    def errors(self):
        return self._errors.read_text()

    def wait_for(self, count, source=None):
        """The next `count` lines."""
        had = len(self.lines(source))
        return until(lambda: len(new := self.lines(source)[had:]) >= count and new, 90)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(30)
