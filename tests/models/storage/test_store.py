import dataclasses
import hashlib
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from infida_base.errors import InputError
from infida_base.files import sha256_of
from infida_models.releases import FULL, PHOTO, RELEASES, TINY
from infida_models.storage.store import ModelStore
from tests.models.toys import colour_model, colour_variant

WEIGHTS = bytes(range(256)) * 40
ANSWERS = {
    "/good": (200, WEIGHTS),
    "/short": (200, WEIGHTS[:999]),
    "/dropped": (200, WEIGHTS[:999]),
    "/other": (200, WEIGHTS[::-1]),
    "/portal": (200, b"<html>Please sign in</html>"),
    "/gone": (404, b""),
    "/moved": (302, b""),
    "/mirror/yolov4.weights": (200, WEIGHTS),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        status, body = ANSWERS.get(self.path, (404, b""))
        self.send_response(status)
        self.send_header("Content-Length", len(WEIGHTS if self.path == "/dropped" else body))
        self.send_header("Location", "/good")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = 0
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def served(release, server, path):
    url, digest = (
        f"http://127.0.0.1:{server.server_port}{path}",
        hashlib.sha256(WEIGHTS).hexdigest(),
    )
    return dataclasses.replace(release, url=url, size=len(WEIGHTS), sha256=digest)


@pytest.fixture
def empty(tmp_path):
    return ModelStore(tmp_path / "home")


def test_concurrent_pulls_download_once(empty, server, capsys):
    with ThreadPoolExecutor(3) as threads:
        (path,) = set(threads.map(empty.pull, [served(FULL, server, "/moved")] * 3))
    assert path.read_bytes() == WEIGHTS
    assert server.requests == 2
    assert capsys.readouterr() == ("", "yolov4.weights: 100%\n")


def test_damaged_weights_are_pulled_again(empty, server):
    release = served(FULL, server, "/good")
    empty.pull(release).write_bytes(b"rot")
    assert empty.pull(release).read_bytes() == WEIGHTS


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("/short", "cut off at 999 of 10,240 bytes"),
        ("/dropped", "cannot download"),
        ("/other", "not the official"),
        ("/portal", "a web page"),
        ("/gone", "HTTP 404.*pull --from yolov4.weights, or set INFIDA_WEIGHTS"),
    ],
)
def test_a_bad_download_is_named_and_leaves_nothing(empty, server, path, message):
    with pytest.raises(InputError, match=message):
        empty.pull(served(FULL, server, path))
    assert not list(empty.weights_path(FULL).parent.glob("*"))


def test_the_order_is_the_cache_then_the_users_folder_then_the_publisher(
    empty, server, tmp_path, monkeypatch, capsys
):
    release, own = served(FULL, server, "/good"), tmp_path / "yolov4.weights"
    monkeypatch.setenv("INFIDA_WEIGHTS", str(tmp_path))
    own.write_bytes(WEIGHTS)
    cached = empty.pull(release)
    own.write_bytes(WEIGHTS[::-1])
    assert empty.pull(release).read_bytes() == WEIGHTS
    assert (server.requests, capsys.readouterr().err) == (0, "")
    cached.unlink()
    assert empty.pull(release).read_bytes() == WEIGHTS
    assert server.requests == 1
    assert "warning: INFIDA_WEIGHTS: " in capsys.readouterr().err


def test_a_mirror_is_a_url_and_its_password_stays_out_of_errors(empty, server, monkeypatch):
    release, host = served(FULL, server, "/gone"), f"me:hunter2@127.0.0.1:{server.server_port}"
    monkeypatch.setenv("INFIDA_WEIGHTS", f"http://{host}/elsewhere")
    with pytest.raises(InputError, match=r"INFIDA_WEIGHTS: cannot download .*elsewhere") as caught:
        empty.pull(release)
    assert "hunter2" not in str(caught.value)
    monkeypatch.setenv("INFIDA_WEIGHTS", f"http://{host}/mirror/")
    assert empty.pull(release).read_bytes() == WEIGHTS


def test_a_publisher_that_just_failed_is_asked_again_only_by_a_person(empty, server):
    for again, requests in ((False, 1), (False, 1), (True, 2)):
        with pytest.raises(InputError, match="HTTP 404"):
            empty.pull(served(FULL, server, "/gone"), again)
        assert server.requests == requests


def test_the_sample_photo_needs_no_download_and_an_old_cache_keeps_its_own(empty):
    assert sha256_of(empty.sample_photo()) == PHOTO.sha256
    old = empty.weights_path(FULL).with_name("bus.jpg")
    old.parent.mkdir(parents=True)
    old.touch()
    assert empty.sample_photo() == old


def test_full_variants_exist_once_their_weights_are_here(
    empty, built_in, server, tmp_path, monkeypatch
):
    full = built_in["416p"]
    assert empty.obtainable(built_in["tiny-416p-int8"])
    assert not empty.obtainable(full)
    with pytest.raises(InputError, match="run infida models pull"):
        empty.ensure(full)
    monkeypatch.setitem(RELEASES, FULL.name, served(FULL, server, "/gone"))
    by_hand = tmp_path / "yolov4 (1).weights"
    by_hand.write_bytes(WEIGHTS[:-1])
    with pytest.raises(InputError, match="cut off"):
        empty.adopt(by_hand)
    by_hand.write_bytes(WEIGHTS)
    empty.adopt(by_hand)
    assert empty.obtainable(full)
    assert empty.locate(full) is None


def test_a_variant_is_built_once_and_the_same_everywhere(empty, store, built_in, capsys):
    variant = built_in["tiny-288p"]
    elsewhere = store.ensure(variant)
    empty.adopt(store.pull(TINY))
    capsys.readouterr()
    with ThreadPoolExecutor(2) as threads:
        (path,) = set(threads.map(empty.ensure, [variant] * 2))
    assert capsys.readouterr().err == "Building tiny-288p\n"
    assert list(empty.models_dir.glob("*.onnx")) == [path] == [empty.locate(variant)]
    assert sha256_of(path) == sha256_of(elsewhere) == empty.digest(variant)


def test_a_built_file_that_rots_is_no_longer_offered(empty, built_in):
    variant, fetched = built_in["tiny-288p"], empty.models_dir / "fetched.partial"
    empty.models_dir.mkdir(parents=True)
    fetched.write_bytes(WEIGHTS)
    empty.admit(variant, fetched, sha256_of(fetched))
    assert empty.locate(variant).read_bytes() == WEIGHTS
    empty.cache_path(variant).write_bytes(WEIGHTS[:-1])
    assert empty.locate(variant) is None


def test_a_catalogs_own_file_is_checked_and_a_fetched_copy_stands_in(empty, tmp_path):
    path = colour_model(tmp_path / "a.onnx")
    variant = colour_variant(path)
    assert empty.ensure(variant) == path
    kept = path.rename(tmp_path / "kept")
    assert not empty.obtainable(variant)
    with pytest.raises(InputError, match=r"a\.onnx is missing"):
        empty.ensure(variant)
    empty.models_dir.mkdir(parents=True)
    empty.cache_path(variant).write_bytes(b"half")
    assert empty.locate(variant) is None
    shutil.copy(kept, empty.cache_path(variant))
    assert empty.locate(variant) == empty.cache_path(variant)
    path.write_bytes(b"retrained")
    with pytest.raises(InputError, match="not the file that the catalog records"):
        empty.locate(variant)
