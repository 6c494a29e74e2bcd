import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from infida.node.execution.download import download
from infida.node.peers.link import Link

FILE = bytes(range(256)) * 2000


@pytest.mark.parametrize(("busy", "ranges_work"), [(False, True), (True, True), (True, False)])
def test_a_file_comes_in_pieces_only_while_the_link_is_busy(tmp_path, busy, ranges_work):
    asked, sizes, link = [], [], Link()
    link.last_sent = time.monotonic() + (60 if busy else -60)

    class Files(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.headers["range"])
            first, last = asked[-1].removeprefix("bytes=").split("-")
            body = FILE[int(first) : int(last or len(FILE)) + 1] if ranges_work else FILE
            self.send_response(206 if ranges_work else 200)
            self.send_header("content-range", f"bytes {first}-{last}/{len(FILE)}")
            self.send_header("content-length", len(body))
            self.end_headers()
            self.wfile.write(body)

    (partial := tmp_path / "partial").write_bytes(FILE[:100])
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        download(f"http://127.0.0.1:{server.server_port}", dict, partial, link, sizes.append)
        server.shutdown()
    assert partial.read_bytes() == FILE and sizes == [len(FILE)]
    assert asked[0] == ("bytes=100-16099" if busy else "bytes=100-")
    assert (len(asked) > 1) == (busy and ranges_work)
