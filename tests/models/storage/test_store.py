import dataclasses
import hashlib
import importlib.util
import shutil
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from infida_base.errors import InputError
from infida_base.files import sha256_of
from infida_models.releases import FULL, RELEASES, TINY, WHEEL
from infida_models.storage import store as store_module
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
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        status, body = ANSWERS[self.path]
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


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    """A stand-in for the wheel, in a folder that is all the package index there is."""
    path = tmp_path / "index" / "carrier-1-py3-none-any.whl"
    path.parent.mkdir()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "carrier-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: carrier\nVersion: 1\n"
        )
        archive.writestr("carrier-1.dist-info/WHEEL", "Wheel-Version: 1.0\n")
        archive.writestr(WHEEL.weights, WEIGHTS)
        archive.writestr(WHEEL.photo, "photo")
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(path.parent))
    fake = dataclasses.replace(WHEEL, requirement="carrier==1", sha256=sha256_of(path))
    monkeypatch.setattr(store_module, "WHEEL", fake)
    return path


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
        ("/gone", "HTTP 404.*pull --from"),
    ],
)
def test_a_bad_download_is_named_and_leaves_nothing(empty, server, path, message):
    with pytest.raises(InputError, match=message):
        empty.pull(served(FULL, server, path))
    assert not list(empty.weights_path(FULL).parent.glob("*"))


def test_tiny_comes_from_the_wheel_even_without_pip(empty, server, wheel, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "pip" else find(n))
    assert empty.pull(served(TINY, server, "/gone")).read_bytes() == WEIGHTS
    assert empty.sample_photo().read_text() == "photo"
    assert server.requests == 0


def test_a_changed_wheel_gives_way_to_the_official_release(empty, server, wheel, capsys):
    with zipfile.ZipFile(wheel, "a") as archive:
        archive.writestr("extra", "")
    assert empty.pull(served(TINY, server, "/good")).read_bytes() == WEIGHTS
    assert server.requests == 1
    assert "wrong SHA-256" in capsys.readouterr().err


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
