"""The generated deployment files, without an engine to run them."""

import re
import shlex
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml

from infida.cli import main
from infida.network import load_network
from infida.network.keys import new_client_key
from tests.certificates import write_certificate
from tests.deploy.example import network_text
from tests.live import ROOT

OPERATED = {"clients": [{"name": "ops", "operator": True, "keys": [new_client_key()[1]]}]}
ODD = "3.10 $HOME: no"
NETWORK = f"""\
catalog: ../catalog.yaml
nodes:
  - {{name: "{ODD}", device: cuda, memory_mb: 100, url: "http://edge.example:9000"}}
  - {{name: no}}
links: [{{between: ["{ODD}", no]}}]
tasks: [{{name: 010, models: own, repository: no}}]
"""
CATALOG = f"""\
models:
  own:
    - {{name: a, accuracy: 50, file: files/a.onnx, sha256: {"e" * 64},
       input: {{size: 64x32}}, labels: two, layout: yolov5}}
labels:
  two: [yes, no]
"""


@pytest.fixture
def deploy(capsys):
    def deploy(*arguments, status=0):
        """What it prints, or with another status its error. `deploy.notes` has its warnings."""
        with pytest.raises(SystemExit) as ended:
            main(["deploy", *map(str, arguments)])
        printed, deploy.notes = capsys.readouterr()
        assert ended.value.code == status, deploy.notes
        return deploy.notes if status else printed

    return deploy


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "net.yaml").write_text(NETWORK)
    (tmp_path / "catalog.yaml").write_text(CATALOG)
    return "site/net.yaml"


@pytest.fixture
def sites(tmp_path):
    """Writes the network of docs/clusters.md, with other keys for `east` and for the network."""

    def write(network=None, **east):
        content = yaml.safe_load(network_text()) | (network or {})
        content["nodes"][2] |= east
        (path := tmp_path / "sites.yaml").write_text(yaml.safe_dump(content))
        return path

    return write


def objects(manifests, kind):
    found = [document for document in yaml.safe_load_all(manifests) if document["kind"] == kind]
    return {document["metadata"]["name"]: document["spec"] for document in found}


def pods(manifests):
    return {name: spec["template"] for name, spec in objects(manifests, "StatefulSet").items()}


def containers(manifests):
    return {name: pod["spec"]["containers"][0] for name, pod in pods(manifests).items()}


def services(stack):
    return {n: s for n, s in yaml.safe_load(stack)["services"].items() if not n.endswith("_files")}


def test_the_committed_files_are_current(deploy, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "compose", tmp_path / "compose")
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"infida deploy (.*) (--out|>) (\S+)", (ROOT / "Makefile").read_text())
    assert len(commands) == 4
    for arguments, how, name in commands:
        printed = deploy(*shlex.split(arguments), *([how, name] if how == "--out" else []))
        assert (printed or (tmp_path / name).read_text()) == (ROOT / name).read_text(), (
            "run make deployments"
        )


def test_the_gpu_network_is_demo_on_other_devices():
    gpu, demo = load_network(ROOT / "compose" / "gpu-network.yaml").spec, load_network("demo").spec
    tasks = tuple(
        task.model_copy(update={"variants": demo.tasks[0].variants}) for task in gpu.tasks
    )
    assert gpu.model_copy(update={"nodes": demo.nodes, "tasks": tasks}) == demo
    variants = load_network(ROOT / "compose" / "gpu-network.yaml").variants("objects")
    assert {variant.precision for variant in variants} == {"float", "fp16"}


def test_compose_publishes_on_loopback_only_and_mounts_the_users_files(deploy, own):
    edge, cloud = yaml.safe_load(deploy("compose", own))["services"].values()
    assert edge["ports"] + cloud["ports"] == ["127.0.0.1:8000:8000", "127.0.0.1:8001:8000"]
    assert edge["command"][-2:] == ["/network/site/net.yaml", ODD.replace("$", "$$")]
    assert cloud["command"][-1] == "no"
    assert edge["volumes"][1] == {
        "type": "bind",
        "source": ".",
        "target": "/network",
        "read_only": True,
    }
    assert (edge["image"], "deploy" in edge, "deploy" in cloud) == (
        "infida:local-cuda",
        True,
        False,
    )


def test_swarm_pins_nodes_and_gives_only_the_repository_the_model_files(deploy, own):
    stack = deploy("swarm", own, "--image=example/infida:1")
    edge, cloud = services(stack).values()
    assert cloud["deploy"]["placement"]["constraints"] == ["node.labels.infida.site.no == true"]
    copying = yaml.safe_load(stack)["services"]["no_files"]["entrypoint"][-1]
    assert re.findall(r"mv \S+ (\S+)", copying) == [
        "/network/catalog.yaml",
        "/network/site/net.yaml",
    ]
    assert (len(edge["volumes"]), cloud["volumes"][2]["target"]) == (2, "/network/files/a.onnx")
    assert (edge["image"], edge["ports"][0]["published"]) == ("example/infida:1-cuda", 9000)


def test_kubernetes_manifests_pass_the_schema_and_carry_a_network_that_loads(deploy, own, tmp_path):
    files, *others = yaml.safe_load_all(deploy("kubernetes", own))
    for document in (files, *others, *list(yaml.safe_load_all(deploy("kubernetes", "demo")))[:2]):
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)
    pod = others[1]["spec"]["template"]["spec"]
    assert re.fullmatch(r"infida.site\.[a-z][-a-z0-9]+", *pod["nodeSelector"])
    assert pod["containers"][0]["resources"]["limits"] == {"nvidia.com/gpu": 1}
    assert pod["containers"][0]["resources"]["requests"]["memory"] == "4096Mi"
    original = load_network(own)
    for name, text in files["data"].items():
        (tmp_path / name).write_text(text)
    mounted = load_network("network.yaml")
    assert (mounted.spec.nodes, mounted.spec.tasks) == (original.spec.nodes, original.spec.tasks)
    [variant] = mounted.variants("010")
    assert (str(variant.own_path), variant.class_names, variant.input.size) == (
        "/models/a.onnx",
        ("yes", "no"),
        (64, 32),
    )


def test_on_kubernetes_replicas_are_one_stateful_set_with_a_service_each(deploy, sites):
    network = sites(device="cuda:1", replicas=3, disk_mb=50_000)
    manifests = deploy("kubernetes", network, "--runtime-class=nvidia")
    for document in yaml.safe_load_all(manifests):
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)
    found = objects(manifests, "Service")
    for_neighbours = {name for name, spec in found.items() if spec["publishNotReadyAddresses"]}
    assert found.keys() - for_neighbours == {"east"} and "east-3" in for_neighbours
    east = objects(manifests, "StatefulSet")["east"]
    assert (east["replicas"], east["template"]["spec"]["runtimeClassName"]) == (3, "nvidia")
    assert "--device=cuda" in containers(manifests)["east"]["args"]


def test_on_swarm_fewer_replicas_remove_the_last_and_change_no_other_node(deploy, sites):
    three, two = (services(deploy("swarm", sites(device="cuda:1", replicas=n))) for n in (3, 2))
    assert {"--device=cuda", "--replica=3"} <= set(three.pop("east-3")["command"])
    assert three == two


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_on_swarm_no_port_is_taken_on_every_machine(deploy, sites, scheme):
    stack = services(deploy("swarm", sites(url=scheme + "://east-{n}.example.com:800{n}")))
    ports = {n: (p["mode"], p["published"]) for n, s in stack.items() for p in s.get("ports", ())}
    replicas = {"east-1": ("host", 8001), "east-2": ("host", 8002)} if scheme == "http" else {}
    assert ports == {"shop-a": ("host", 8000), "shop-b": ("host", 8001), **replicas}


def test_one_node_of_a_stack_is_printed_as_it_is_in_the_whole(deploy, sites):
    whole = services(deploy("swarm", sites(), "--image=example/infida:2"))
    part = services(deploy("swarm", sites(), "--image=example/infida:2", "--update=east-2"))
    assert part == {"east-2": whole["east-2"]}
    assert part["east-2"]["image"] == "example/infida:2-cuda"


DIGEST = "example/infida@sha256:" + "a" * 64


@pytest.mark.parametrize(
    ("flags", "cuda"),
    [
        (["--image=example:5000/infida"], "example:5000/infida:latest-cuda"),
        ([f"--image={DIGEST}", "--cuda-image=other:1"], "other:1"),
    ],
)
def test_cuda_nodes_get_their_own_image(deploy, sites, flags, cuda):
    found = containers(deploy("kubernetes", sites(), *flags))
    assert (f"--image={found['shop-a']['image']}", found["west"]["image"]) == (flags[0], cuda)


@pytest.mark.parametrize(
    ("arguments", "east", "error"),
    [
        (["compose", f"--image={DIGEST}"], {}, "give the other with --cuda-image"),
        (["swarm", f"--image={DIGEST.replace('@', ':1@')}"], {}, "--cuda-image"),
        (["kubernetes", "--only=eats"], {}, "did you mean 'east'"),
        (["kubernetes", "--only=shop-b"], {"url": None}, "other nodes dial 'east'"),
        (["swarm", "--update=east"], {}, "names no single node; did you mean 'east-"),
        (["kubernetes", "--update=west"], {}, "--update is for swarm"),
        (["compose", "--only=west"], {}, "--only is for swarm and kubernetes"),
    ],
)
def test_flags_that_cannot_work_are_refused(deploy, sites, arguments, east, error):
    assert error in deploy(*arguments, sites(**east), status=2)


@pytest.mark.parametrize(
    ("east", "flags", "host_port", "has_ingress", "warning"),
    [
        ({}, [], None, True, ""),
        ({"url": "http://east-{n}.example.com:8000"}, [], None, True, "listens on port 8000"),
        ({"url": "http://east-{n}.example.com:8000"}, ["--host-ports"], 8000, False, "'west'"),
        ({"url": "http://10.0.0.{n}:8000"}, [], None, False, "give replicas host names"),
        ({"url": "http://[fd00::1]:9000", "replicas": None}, [], 9000, False, ""),
        ({"url": "http://10.0.0.1", "replicas": None}, [], 80, False, "holds port 80"),
        ({"url": "https://10.0.0.1:8443", "replicas": None}, [], 8443, False, "plain HTTP"),
    ],
)
def test_a_url_leads_to_its_pod_or_a_warning_says_why_not(
    deploy, sites, east, flags, host_port, has_ingress, warning
):
    manifests = deploy("kubernetes", sites(OPERATED, **east), *flags)
    assert warning in deploy.notes and bool(warning) == bool(deploy.notes)
    assert containers(manifests)["east"]["ports"][0].get("hostPort") == host_port
    assert ("east" in objects(manifests, "Ingress")) == has_ingress


def test_a_site_with_several_pods_has_a_disruption_budget(deploy, sites):
    def budgets(**east):
        found = objects(deploy("kubernetes", sites(**east)), "PodDisruptionBudget")
        return {n: spec["selector"]["matchExpressions"][0]["values"] for n, spec in found.items()}

    assert budgets() == {"east": ["east"]}
    assert budgets(replicas=None, url=None) == {}
    assert budgets(replicas=None, url=None, site="west") == {"west": ["east", "west"]}


def test_a_claim_grows_with_disk_mb_and_never_shrinks(deploy, sites, tmp_path):
    (out := tmp_path / "cluster.yaml").write_bytes(b"\xff: [not manifests")
    sizes = []
    for disk_mb in (10_240, 500, 50_000, 20_000, 500, 60_000):
        deploy("kubernetes", sites(disk_mb=disk_mb), "--out", out)
        claim = objects(out.read_text(), "PersistentVolumeClaim").get("data-east-2")
        [template] = objects(out.read_text(), "StatefulSet")["east"]["volumeClaimTemplates"]
        assert template["spec"]["resources"]["requests"]["storage"] == "11Gi"
        sizes.append(claim and claim["resources"]["requests"]["storage"])
    assert sizes == [None, None, "50Gi", "50Gi", "50Gi", "60Gi"]


def test_pods_ask_for_cores_and_can_take_their_models_from_a_claim(deploy, sites, own):
    found = containers(deploy("kubernetes", sites(threads=8)))
    assert [found[n]["resources"]["requests"]["cpu"] for n in ("east", "west")] == ["2000m", "250m"]
    volumes = pods(deploy("kubernetes", own, "--models-claim=mine"))["no"]["spec"]["volumes"]
    assert volumes[-1]["persistentVolumeClaim"]["claimName"] == "mine"


@pytest.mark.parametrize(
    ("change", "restarted"),
    [
        ({"threads": 2}, {"east"}),
        ({"device": "cuda:1"}, {"east"}),
        ({"network": {"compute": "per-model"}}, {"shop", "east", "west"}),
        ({"network": {"alpha": 3}, "disk_mb": 500}, set()),
    ],
)
def test_only_a_change_that_a_running_node_refuses_restarts_it(deploy, sites, change, restarted):
    for platform, read in (("kubernetes", pods), ("swarm", services)):
        before, after = read(deploy(platform, sites())), read(deploy(platform, sites(**change)))
        assert {name[:4] for name in before if before[name] != after[name]} == restarted


def test_a_cluster_that_runs_only_some_nodes_reaches_the_others_at_their_urls(deploy, sites):
    found = containers(deploy("kubernetes", sites(), "--only=east", "--only=shop-b"))
    assert found.keys() == {"east", "shop-b"}
    assert not any("--peer-url" in word for word in found["east"]["args"])


def test_nodes_are_given_a_private_authority_and_never_its_key(deploy, sites, tmp_path):
    write_certificate(tmp_path)
    flags = sites(), "--only=east", f"--ca-file={tmp_path}/cert.pem"
    files = next(yaml.safe_load_all(deploy("kubernetes", *flags)))
    assert files["data"]["ca.pem"] == (tmp_path / "cert.pem").read_text()
    stack = yaml.safe_load(deploy("swarm", *flags))
    config = stack["services"]["east-1"]["environment"]["INFIDA_CA_FILE"].removeprefix("/")
    assert stack["services"]["east-1"]["configs"] == [config]
    assert stack["configs"][config]["file"].endswith("cert.pem")
    assert "and no key" in deploy("swarm", *flags, f"--ca-file={tmp_path}/key.pem", status=2)


class TestNodeKeys:
    @pytest.fixture
    def network(self, sites, capsys):
        """Only shop-a and east have keys."""
        path = sites()
        (path.parent / "keys").mkdir()
        for node in ("shop-a", "east"):
            with pytest.raises(SystemExit):
                main(["keys", "node", str(path), node])
            (path.parent / f"keys/{node}.key").write_text(capsys.readouterr().out)
        return path

    def test_a_shop_with_a_key_is_not_given_the_peer_secret(self, deploy, network):
        in_pods = containers(deploy("kubernetes", network))
        for given in (
            {name: str(container["env"]) for name, container in in_pods.items()},
            {n.removesuffix("-1"): str(s) for n, s in services(deploy("swarm", network)).items()},
        ):
            names = "shop-a", "shop-b", "east", "west"
            assert ["NODE_KEY" in given[name] for name in names] == [True, False, True, False]
            assert ["PEER_SECRET" in given[name] for name in names] == [False, True, True, True]

    @pytest.mark.parametrize("platform", ["compose", "swarm", "kubernetes"])
    def test_with_an_operator_in_the_file_no_node_holds_an_api_key(self, deploy, sites, platform):
        assert "API_KEY" in deploy(platform, sites())
        assert ("every node will hold the API key" in deploy.notes) == (platform != "compose")
        assert "api" not in deploy(platform, sites(OPERATED)).lower().replace("apiversion", "")
        assert deploy.notes == ""

    def test_compose_hides_the_keys_and_names_one_that_it_cannot_hide(self, deploy, network):
        def hidden(*flags):
            mounts = services(deploy("compose", network, *flags))["shop-b"]["volumes"][2:]
            return {mount["target"] for mount in mounts}

        assert hidden() == {"/network/keys"} and deploy.notes == ""
        for key in (network.parent / "keys").iterdir():
            shutil.copy(key, network.parent)
        (network.parent / "till.txt").write_text(new_client_key()[0])
        assert hidden("--keys-dir", network.parent) >= {"/network/east.key", "/network/shop-a.key"}
        assert re.findall(r"can read \S*/(\S+);", deploy.notes) == ["till.txt"]

    @pytest.mark.parametrize("platform", ["compose", "swarm"])
    def test_a_missing_or_wrong_key_file_is_named(self, deploy, network, platform):
        east = network.parent / "keys/east.key"
        east.write_bytes(b"\xef\xbb\xbf" + east.read_bytes().replace(b"\n", b"\r\n"))
        assert "keys/east.key" in deploy(platform, network)
        east.write_text(east.with_stem("shop-a").read_text())
        assert "east.key is none of the keys" in deploy(platform, network, status=2)
        east.write_bytes(b"\xff")
        assert "east.key is not the whole line" in deploy(platform, network, status=2)
        assert "see --keys-dir" in deploy(platform, network, "--keys-dir=nowhere", status=2)


@pytest.mark.container
@pytest.mark.parametrize(
    "files",
    [
        ["compose.yaml", "compose/gpu.yaml", "compose/monitoring.yaml"],
        ["compose/paper-1.yaml"],
        ["compose/paper-2.yaml"],
    ],
)
def test_compose_accepts_the_committed_files(compose_program, files):
    flags = [word for name in files for word in ("-f", name)]
    subprocess.run([*compose_program, *flags, "config", "--quiet"], cwd=ROOT, check=True)
