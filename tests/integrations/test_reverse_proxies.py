"""Nodes under a path prefix, behind nginx with TLS."""

import json
import socket
import ssl

import httpx
import pytest

from infida import Client, InfidaError
from infida_models.storage.store import ModelStore
from tests.integrations.nginx import certificate, nginx
from tests.live import JPEG, Cluster, chain, infida, real_pair, until

pytestmark = pytest.mark.slow

LARGE = JPEG + bytes(2 << 20)
DEFAULT_LIMIT = "client_max_body_size 100m;", ""


@pytest.fixture
def trusted(tmp_path, monkeypatch):
    monkeypatch.setenv("INFIDA_CA_FILE", certificate(tmp_path))
    yield ssl.create_default_context(cafile=tmp_path / "cert.pem")


@pytest.fixture
def cluster(tmp_path, trusted):
    with Cluster(tmp_path, chain(rtts=(1,)), holds={}) as cluster:
        cluster.front = cluster.base_port + 9
        cluster.public = f"https://127.0.0.1:{cluster.front}/infida/"
        yield cluster


def test_the_client_and_the_commands_work_under_the_prefix(tmp_path, cluster):
    (photo := tmp_path / "large.jpg").write_bytes(LARGE)
    url = f"--url={cluster.public}"
    with nginx(tmp_path, cluster.front, cluster.port("edge")), Client(cluster.public) as client:
        assert client.infer(LARGE).path == ["edge", "cloud"]
        assert "at cloud" in infida("detect", photo, url).stdout
        assert "cloud" in infida("status", url).stdout
        report = json.loads(infida("load", url, "--warmup=0", "--duration=2", "--json").stdout)
    assert report["ok"] == report["scheduled"] > 0


@pytest.mark.browser
def test_the_dashboard_and_the_api_page_work_under_the_prefix(tmp_path, cluster, page):
    (photo := tmp_path / "small.jpg").write_bytes(JPEG)
    with nginx(tmp_path, cluster.front, cluster.port("edge")):
        page.goto(cluster.public.rstrip("/"))
        page.wait_for_selector("#topology .node.ok[data-node=cloud]")
        page.set_input_files("#file", photo)
        page.wait_for_selector("#path li")
        page.click("text=API")
        page.click("[data-path='/allocation']")
        page.click("button.execute")
        assert '"edge"' in page.inner_text(".live-responses-table")
    assert page.errors == []


def test_the_proxys_own_errors_are_explained(tmp_path, cluster):
    with (
        nginx(tmp_path, cluster.front, cluster.port("edge"), DEFAULT_LIMIT),
        Client(cluster.public, retries=0) as client,
    ):
        with pytest.raises(InfidaError, match=r"a proxy refused the image .* client_max_body_size"):
            client.infer(LARGE)
        cluster.kill("edge")
        for command in ("status", "load"):
            result = infida(command, f"--url={cluster.public}")
            assert result.returncode == 2 and "a proxy cannot reach the node" in result.stderr


def behind_nginx(folder, network, *changes):
    cluster = Cluster(folder, network, holds={})
    front = cluster.base_port + 9
    network["nodes"][1]["url"] = f"https://127.0.0.1:{front}/infida/"
    cluster.write(network)
    cluster.start("cloud", f"--port={cluster.port('cloud')}")
    return cluster, nginx(folder, front, cluster.port("cloud"), *changes)


@pytest.mark.parametrize("target", ["http://infida/;", "http://infida;"], ids=["cut", "passed on"])
def test_requests_and_model_files_pass_a_proxy_between_nodes(tmp_path, trusted, target):
    network, photo = (
        real_pair(["tiny-288p"], memory_mb=99),
        ModelStore().sample_photo().read_bytes(),
    )
    cluster, proxy = behind_nginx(tmp_path, network, ("http://infida/;", target))
    cluster.start("edge", env={"INFIDA_HOME": str(tmp_path / "home")})
    with proxy, cluster:
        assert cluster.infer("edge", photo).json()["path"] == ["edge", "cloud"]
        cluster.hold({"edge": ["objects/tiny-288p"]})
        cluster.wait_held()
        assert "fetched tiny-288p" in cluster.log("edge")


def test_a_413_between_nodes_is_explained_and_a_model_here_takes_over(tmp_path, trusted):
    cluster, proxy = behind_nginx(tmp_path, chain(rtts=(1,)), DEFAULT_LIMIT)
    with proxy, cluster:
        response = cluster.infer("edge", LARGE, shrink=False)
        assert response.status_code == 413
        assert "on the way to cloud, a proxy refused the image" in response.json()["error"]
        cluster.hold({"edge": ["cats/small"]})
        cluster.wait_held()
        assert cluster.served_by("edge", image=LARGE, shrink=False) == "edge"
        until(lambda: cluster.served_by("edge") == "cloud")


def test_a_node_serves_its_own_prefix_with_its_key_and_closes_idle_connections(tmp_path):
    network = chain(rtts=(1,))
    env = {"INFIDA_IDLE_SECONDS": "1", "INFIDA_API_KEY": "key"}
    cluster = Cluster(tmp_path, network, holds={}, env=env)
    network["nodes"][1]["url"] = url = cluster.url("cloud") + "/a/b"
    cluster.write(network)
    with cluster:
        assert cluster.served_by("edge", headers={"x-api-key": "key"}) == "cloud"
        assert httpx.get(url).headers["location"] == "/a/b/"
        assert httpx.get(f"{url}/allocation").status_code == 401
        assert httpx.get(f"{url}/peer/status", headers={"x-api-key": "key"}).status_code == 401
        with socket.create_connection(("127.0.0.1", cluster.port("cloud")), timeout=40) as idle:
            assert idle.recv(1) == b""
