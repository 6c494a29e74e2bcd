"""A shop below a cloud of two replicas, with Compose and node keys."""

import subprocess

import pytest
import yaml

from tests.live import Cluster, Traffic, infida, sites, until

pytestmark = [pytest.mark.container, pytest.mark.timeout(900)]

NODES = {"shop": {"memory_mb": 100}, "cloud": {"device": "server", "replicas": 2}}


def write(folder):
    cluster = Cluster(folder, sites(NODES, [("shop", "cloud", 5)]))
    cluster.close()
    folder.chmod(0o755)
    (folder / "keys").mkdir()
    for name in NODES:
        (folder / f"keys/{name}.key").write_text(
            infida("keys", "node", cluster.source, name).stdout
        )
    path = folder / "deployment.yaml"
    infida(
        "deploy",
        "compose",
        cluster.source,
        "--base-port",
        cluster.base_port,
        "--out",
        path,
        cwd=folder,
    )
    return cluster, path


def test_a_shop_survives_a_killed_replica_and_a_cut(engine, compose, compose_program, tmp_path):
    cluster, path = write(tmp_path)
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
