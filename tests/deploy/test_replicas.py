"""A shop below a cloud of two replicas, with Compose and on a swarm."""

import subprocess
from pathlib import Path

import httpx
import pytest
import yaml

from tests.live import Cluster, Traffic, infida, sites, until

pytestmark = [pytest.mark.container, pytest.mark.timeout(900)]

NODES = {"shop": {"memory_mb": 100}, "cloud": {"device": "server", "replicas": 2}}


def write(folder, platform, **changes):
    cluster = Cluster(folder, sites(NODES | changes, [("shop", "cloud", 5)]))
    cluster.close()
    folder.chmod(0o755)
    path = folder / "deployment.yaml"
    infida(
        "deploy",
        platform,
        cluster.source,
        "--base-port",
        cluster.base_port,
        "--out",
        path,
        cwd=folder,
    )
    return cluster, path


def test_a_shop_survives_a_killed_replica_and_a_cut(engine, compose, compose_program, tmp_path):
    cluster, path = write(tmp_path, "compose")
    content = yaml.safe_load(path.read_text())
    content["networks"] = {"local": {}, "uplink": {"internal": True}}
    for name, service in content["services"].items():
        service["networks"] = ["local" if name == "shop" else "default", "uplink"]
        service["restart"] = "no"
    path.write_text(yaml.safe_dump(content))
    command = [*compose_program, "--project-name=infida-sites", "-f", path]
    try:
        subprocess.run([*command, "up", "--detach", "--wait"], check=True)
        uplink = engine.networks.get("infida-sites_uplink")
        with Traffic(cluster.url("shop")) as traffic:
            until(lambda: min(traffic.served_by["cloud-1"], traffic.served_by["cloud-2"]) > 20)
            engine.containers.get("infida-sites-cloud-1-1").kill()
            traffic.wait_for(100)
            uplink.disconnect("infida-sites-shop-1")
            until(lambda: traffic.served_by["shop"] > 20)
            before = traffic.served_by["cloud-2"]
            uplink.connect("infida-sites-shop-1", aliases=["shop"])
            until(lambda: traffic.served_by["cloud-2"] > before + 20)
        assert set(traffic.statuses) == {200}, traffic.errors
    finally:
        subprocess.run([*command, "logs", "--tail=20"], check=False)
        subprocess.run([*command, "down", "--volumes"], check=True)


def test_replicas_on_a_swarm_lose_nothing_in_a_rolling_upgrade(engine, compose, swarm, tmp_path):
    cluster, path = write(tmp_path, "swarm", shop={"memory_mb": 0})
    swarm.update(
        swarm.attrs["Spec"] | {"Labels": {f"infida.site.{name}": "true" for name in NODES}}
    )
    for name in ("infida-peer-secret", "infida-api-key"):
        engine.secrets.create(name=name, data=f"{name}-value")
    command = ["docker", "stack", "deploy", "--resolve-image=never", "-c", path, "infida-stack"]
    subprocess.run(command, check=True)
    key = {"x-api-key": "infida-api-key-value"}

    def answering(name):
        return httpx.get(f"{cluster.url(name)}/allocation", headers=key).json()["node"]

    until(lambda: httpx.get(f"{cluster.url('shop')}/readyz").is_success, 180)
    # Swarm balances a published port with IPVS, which some kernels lack.
    if Path("/proc/net/ip_vs").exists():
        until(lambda: {answering("cloud-1") for _ in range(6)} == {"cloud-1", "cloud-2"})
    with Traffic(cluster.url("shop"), headers=key) as traffic:
        until(lambda: min(traffic.served_by["cloud-1"], traffic.served_by["cloud-2"]) > 20)
        update = ["docker", "service", "update", "--quiet", "--force", "--no-resolve-image"]
        subprocess.run([*update, "infida-stack_cloud"], check=True)
        traffic.served_by.clear()
        until(lambda: min(traffic.served_by["cloud-1"], traffic.served_by["cloud-2"]) > 20)
    assert set(traffic.statuses) == {200}, traffic.errors
