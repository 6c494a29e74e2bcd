"""HEAD for monitors, and CORS for pages on other origins."""

import re

import pytest

from infida.api.cors import Cors
from infida_base.errors import InputError
from tests.live import JPEG, Cluster, chain

PAGE = {"origin": "https://shop.test"}
ALLOWED = "access-control-allow-origin"
POSTS = ["/infer", "/v1/vision/detection", "/v1/vision/custom/cats", "/v2/models/cats/infer"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("browsers"), chain(rtts=(1,)))
    origins = f"HTTPS://Shop.test:443/, {cluster.url('cloud')}"
    cluster.start("edge", env={"INFIDA_CORS_ORIGINS": origins, "INFIDA_API_KEY": "key"})
    cluster.http.headers["x-api-key"] = "key"
    with cluster:
        yield cluster


def test_head_works_wherever_get_does(cluster):
    listed = cluster.get("edge", "/openapi.json").json()["paths"]
    paths = [re.sub(r"{\w+}", "cats", path) for path, methods in listed.items() if "get" in methods]
    assert len(paths) > 10
    for path in [*paths, "/", "/docs", "/static/app.js"]:
        head, get = cluster.http.head(cluster.url("edge") + path), cluster.get("edge", path)
        assert (head.status_code, head.content) == (200, b""), path
        assert head.headers["content-type"] == get.headers["content-type"]
    assert cluster.http.head(cluster.url("edge"), headers={"x-api-key": ""}).status_code == 401


@pytest.mark.parametrize("path", POSTS)
def test_a_preflight_needs_no_key_and_errors_can_be_read(cluster, path):
    asking = {
        "access-control-request-method": "POST",
        "access-control-request-headers": "x-api-key",
    }
    answer = cluster.http.options(
        cluster.url("edge") + path, headers=PAGE | asking | {"x-api-key": ""}
    )
    assert (answer.status_code, answer.headers["access-control-allow-headers"]) == (
        204,
        "x-api-key",
    )
    for key, status in (("wrong", 401), ("key", 400)):
        response = cluster.post("edge", path, content=b"junk", headers=PAGE | {"x-api-key": key})
        assert (response.status_code, response.headers[ALLOWED]) == (status, PAGE["origin"])


@pytest.mark.parametrize(("extra", "status"), [(0, 200), (1 << 20, 200), (65 << 20, 413)])
def test_a_body_of_any_size_gets_the_header(cluster, extra, status):
    response = cluster.infer("edge", JPEG + bytes(extra), headers=PAGE)
    assert (response.status_code, response.headers[ALLOWED]) == (status, PAGE["origin"])


def test_no_other_origin_is_allowed_and_none_by_default(cluster):
    assert (
        ALLOWED not in cluster.infer("edge", headers={"origin": "https://shop.test.test"}).headers
    )
    assert ALLOWED not in cluster.infer("cloud", headers=PAGE).headers
    assert ALLOWED not in cluster.get("edge", "/peer/status", headers=PAGE).headers


@pytest.mark.parametrize("written", ["shop.test", "https://shop.test/app", "https://*.test"])
def test_what_is_no_origin_is_refused(monkeypatch, written):
    monkeypatch.setenv("INFIDA_CORS_ORIGINS", written)
    with pytest.raises(InputError, match="write each origin as https://host"):
        Cors()


@pytest.mark.browser
def test_a_real_page_can_call_with_a_key_and_only_from_its_origin(cluster, page):
    script = """([url, bytes]) => fetch(url, {
        method: "POST", headers: {authorization: "Bearer key"}, body: new Uint8Array(bytes),
    }).then((response) => response.json()).then((answer) => answer.task, () => "blocked")"""
    for host, expected in (("127.0.0.1", "cats"), ("localhost", "blocked")):
        page.goto(f"http://{host}:{cluster.port('cloud')}/healthz")
        assert page.evaluate(script, [cluster.url("edge") + "/infer", [*JPEG]]) == expected
