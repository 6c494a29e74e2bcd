"""The commands of docs/clusters.md, on a Kubernetes of one machine."""

import base64
import contextlib
import json
import ssl
import subprocess
import threading
from datetime import UTC, datetime
from typing import ClassVar

import httpx
import pytest
import yaml

from infida.network import load_network
from infida.network.keys import new_node_key
from tests.certificates import write_certificate
from tests.deploy.engines.kubernetes import PAUSE, Kubernetes
from tests.deploy.engines.namespaces import ADDRESS
from tests.deploy.example import IMAGE, Example, Load, OnEitherEngine, commands
from tests.deploy.waiting import until
from tests.fleets import chain_of_shops
from tests.live import CATALOG, infida

pytestmark = [pytest.mark.container, pytest.mark.timeout(1500)]

HOSTS = ["east-1.example.com", "east-2.example.com", "west.example.com"]
PODS = {"shop-a": "shop-a-0", "shop-b": "shop-b-0", "west": "west-0"}
PODS |= {"east-1": "east-1", "east-2": "east-2"}


class OnKubernetes(Example):
    heading = "Kubernetes"
    fixed_port: ClassVar = {}

    def __init__(self, folder, cluster):
        write_certificate(folder, names=HOSTS)
        super().__init__(folder, cluster)

    def apply(self):
        printed = super().apply()
        self._addresses = self.cluster.publish_names()
        return printed

    def rotate_key(self, node):
        super().rotate_key(node)
        secret = f"secret generic infida-key-{node} --from-file key=keys/{node}.key"
        self.run(f"kubectl create {secret} --dry-run=client -o yaml | kubectl replace -f -")

    def url(self, node):
        return f"http://{ADDRESS if node == 'shop-a' else self._addresses[node]}:8000"

    def containers(self):
        pods = self.cluster.get("pods")
        return {
            node: (status["containerID"], pods[pod]["spec"]["containers"][0]["image"])
            for node, pod in PODS.items()
            if pod in pods
            for status in pods[pod]["status"].get("containerStatuses", ())
            if "running" in status["state"]
        }

    def delete(self, node):
        self.cluster.kubectl("delete", "pod", PODS[node])

    def log(self, node):
        return self.cluster.kubectl("logs", PODS[node])


def volume(pod, home):
    """The cluster has no provisioner."""
    spec = {
        "capacity": {"storage": "11Gi"},
        "accessModes": ["ReadWriteOnce"],
        "hostPath": {"path": str(home)},
        "claimRef": {"namespace": "default", "name": f"data-{pod}"},
    }
    return {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": pod}, "spec": spec}


@pytest.fixture(scope="module")
def cluster(engine, releases, tmp_path_factory):
    if lacks := Kubernetes.missing():
        pytest.skip(f"Kubernetes needs {', '.join(lacks)}; .ci/run shows where they come from")
    # Any image that sleeps can hold a pod's namespaces.
    idle = engine.containers.create(f"{IMAGE}:1")
    idle.commit(PAUSE, changes='ENTRYPOINT ["sleep", "infinity"]')
    idle.remove()
    try:
        with Kubernetes(tmp_path_factory.mktemp("cluster"), HOSTS) as cluster:
            cluster.load_images(PAUSE, *releases)
            cluster.wait_ready()
            yield cluster
    finally:
        engine.images.remove(PAUSE)


@pytest.fixture(scope="module")
def example(cluster, homes, tmp_path_factory):
    cluster.create(*(volume(pod, homes[pod.rpartition("-")[0]]) for pod in PODS.values()))
    cluster.kubectl("label", "namespace/default", "pod-security.kubernetes.io/warn=restricted")
    example = OnKubernetes(tmp_path_factory.mktemp("user"), cluster)
    try:
        example.run(example.setting_up)
        example.first_output = example.apply()
        example.wait_sound(600)
        cluster.kubectl("wait", "pods", "--all", "--for=condition=Ready", "--timeout=300s")
        yield example
    finally:
        print(cluster.kubectl("get", "pods,events")[-6000:])
        for node in example.containers():
            print(example.log(node)[-2000:])


@contextlib.contextmanager
def second_machine(cluster):
    """Only its heartbeats. Kubernetes evicts nothing while it has lost all its machines."""
    stop, name = threading.Event(), {"name": "second"}
    ready = {"conditions": [{"type": "Ready", "status": "True"}]}
    cluster.create({"apiVersion": "v1", "kind": "Node", "metadata": name, "status": ready})

    def beat():
        lease = {"apiVersion": "coordination.k8s.io/v1", "kind": "Lease"}
        lease["metadata"] = name | {"namespace": "kube-node-lease"}
        while not stop.wait(2):
            now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
            cluster.create(lease | {"spec": {"renewTime": now}})

    (thread := threading.Thread(target=beat)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        cluster.kubectl("delete", "node/second")


@contextlib.contextmanager
def outside(example, command):
    """Runs a node as a plain process, which knows the cloud's host names. Gives its URL."""
    script = f"mount --bind {example.cluster.folder}/hosts /etc/hosts; exec env {command}"
    env = example.env | {"INFIDA_CA_FILE": "cert.pem", "INFIDA_HOME": "shop"}
    url, log = "http://127.0.0.1:8000", example.folder / "shop.log"
    with log.open("w") as file:
        shop = subprocess.Popen(
            ["unshare", "--mount", "sh", "-ec", script], cwd=example.folder, env=env, stderr=file
        )
    try:
        until(lambda: httpx.get(f"{url}/readyz", trust_env=False).is_success, 120, "the shop")
        yield url
    finally:
        shop.kill()
        shop.wait()
        print(log.read_text()[-3000:])


def test_only_the_host_port_falls_short_of_restricted_pod_security(example):
    [warning] = [line for line in example.first_output.splitlines() if "PodSecurity" in line]
    assert warning.endswith('hostPort (container "node" uses hostPort 8000)')


def test_each_https_url_leads_through_the_ingress_to_its_node(example):
    trusted = ssl.create_default_context(cafile=example.folder / "cert.pem")
    with httpx.Client(verify=trusted, headers={"x-api-key": example.key("operator")}) as http:

        def answering(host):
            names = {"headers": {"host": host}, "extensions": {"sni_hostname": host}}
            answer = http.get(f"https://{ADDRESS}/allocation", **names)
            return answer.is_success and answer.json()["node"]

        assert [until(lambda h=h: answering(h)) for h in HOSTS] == ["east-1", "east-2", "west"]


def test_the_replicas_common_service_loses_no_new_connection_to_a_stopping_one(example):
    with Load(example.url("east"), example.key("tills"), connects_anew=True) as load:
        example.delete("east-2")
        load.wait_for("east-1")
        load.wait_for("east-2")


def test_a_drain_leaves_a_replica(cluster, example):
    def evict(pod):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        path = f"/api/v1/namespaces/default/pods/{pod}/eviction"
        return example.run(f"echo '{json.dumps(eviction)}' | kubectl create --raw {path} -f - || :")

    with example.load("shop-b") as load:
        until(lambda: "Success" in evict("east-1"))
        assert "disruption budget" in evict("east-2")
        load.wait_for("east-2")
        until(lambda: "deletionTimestamp" not in cluster.get("pods")["east-1"]["metadata"], 120)
        load.wait_for("east-1")


def test_the_network_of_two_thousand_keyed_shops_is_applied(cluster, example, tmp_path):
    network = chain_of_shops(2000, ["east", "west"])
    for node in network["nodes"]:
        if node["name"] in ("east", "west"):
            node["url"] = f"https://{node['name']}.example.com"
        node["keys"] = [new_node_key()[1]]
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(CATALOG))
    (source := tmp_path / "fleet.yaml").write_text(yaml.safe_dump(network))
    manifests = infida("deploy", "kubernetes", source, "--only=shop-1")
    config_map = next(yaml.safe_load_all(manifests.stdout))
    config_map["metadata"] = {"name": "fleet"}
    (tmp_path / "map.yaml").write_text(yaml.safe_dump(config_map))
    cluster.kubectl("apply", "-f", tmp_path / "map.yaml")
    stored = cluster.get("configmaps")["fleet"]["binaryData"]
    for name, packed in stored.items():
        (tmp_path / name).write_bytes(base64.b64decode(packed))
    assert load_network(tmp_path / "network.yaml").nodes == load_network(source).nodes


def test_a_shop_that_is_cut_off_keeps_its_pod_and_serves(cluster, example):
    def evicted():
        pods = cluster.get("pods").items()
        return {name for name, pod in pods if "deletionTimestamp" in pod["metadata"]}

    place = '--overrides={"spec": {"nodeName": "machine", "terminationGracePeriodSeconds": 1}}'
    cluster.kubectl("run", "ordinary", f"--image={PAUSE}", "--image-pull-policy=Never", place)
    before, shop = example.containers(), cluster.get("pods")["shop-a-0"]["status"]["podIP"]
    with example.load("shop-a") as load, second_machine(cluster):
        load.wait_for("shop-a")
        with cluster.without_control_plane(), cluster.dropping("FORWARD", "-s", shop):
            # This cluster evicts after one second, where others wait for five minutes.
            until(evicted, 120, "the eviction of a pod without tolerations")
            load.wait_for("shop-a")
            until(lambda: "cannot reach east-1" in str(example.get("shop-a", "/status")))
            assert evicted() == {"ordinary"}
        until(lambda: "ordinary" not in cluster.get("pods"), 180, "the machine to be back")
        cluster.kubectl("wait", "pods", "--all", "--for=condition=Ready", "--timeout=300s")
    # A Service leads to its pod a moment after the pod is ready.
    example.wait_sound()
    assert example.containers() == before


class TestKubernetes(OnEitherEngine):
    def test_a_shop_outside_the_cluster_starts_from_its_url_and_follows_it(self, cluster, example):
        writing, starting = commands("The cloud on Kubernetes, and shops outside it")
        applying = example.applying.partition("\n")[2]
        example.applying = f"{writing.strip()} --ca-file cert.pem\n{applying}"
        example.change(nodes={"east": {"replicas": 2}})
        example.apply()
        example.run("for set in east west; do kubectl rollout status statefulset/$set; done")
        until(lambda: example.containers().keys() == {"east-1", "east-2", "west"})
        with outside(example, starting) as url, Load(url, example.key("tills")) as load:
            load.wait_for("east-1", "east-2")
            example.delete("east-1")
            load.wait_for("east-2")
            load.wait_for("east-1")
            example.change(nodes={"shop-b": {"memory_mb": 200}})
            example.apply()
            load.wait_for("shop-b")
            with cluster.dropping("OUTPUT", "-p", "tcp", "--dport", "443"):
                until(lambda: "cannot reach" in (example.folder / "shop.log").read_text())
                load.wait_for("shop-b")
