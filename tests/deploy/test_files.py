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
from tests.live import ROOT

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
    def deploy(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["deploy", *map(str, arguments)])
        assert ended.value.code == 0
        return capsys.readouterr().out

    return deploy


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "net.yaml").write_text(NETWORK)
    (tmp_path / "catalog.yaml").write_text(CATALOG)
    return "site/net.yaml"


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
    assert gpu.model_copy(update={"nodes": demo.nodes}) == demo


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
    edge, cloud = yaml.safe_load(deploy("swarm", own, "--image=example/infida:1"))[
        "services"
    ].values()
    assert cloud["deploy"]["placement"]["constraints"] == ["node.labels.infida.site.no == true"]
    assert [config["target"] for config in edge["configs"]] == [
        "/network/site/net.yaml",
        "/network/catalog.yaml",
    ]
    assert (len(edge["volumes"]), cloud["volumes"][1]["target"]) == (1, "/network/files/a.onnx")
    assert (edge["image"], edge["ports"][0]["published"]) == ("example/infida:1-cuda", 9000)


def test_kubernetes_manifests_pass_the_schema_and_carry_a_network_that_loads(deploy, own, tmp_path):
    files, *objects = yaml.safe_load_all(deploy("kubernetes", own))
    for document in (files, *objects, *list(yaml.safe_load_all(deploy("kubernetes", "demo")))[:2]):
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)
    pod = objects[2]["spec"]["template"]["spec"]
    assert re.fullmatch(r"infida.site\.[a-z][-a-z0-9]+", *pod["nodeSelector"])
    assert pod["containers"][0]["resources"]["limits"] == {"nvidia.com/gpu": 1}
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


def test_replicas_become_the_engines_own(deploy, tmp_path):
    cloud = {"name": "cloud", "device": "cuda:1", "replicas": 3, "disk_mb": 50_000}
    task = {"name": "objects", "models": "yolov4", "repository": "cloud"}
    (path := tmp_path / "net.yaml").write_text(yaml.safe_dump({"nodes": [cloud], "tasks": [task]}))
    [service] = yaml.safe_load(deploy("swarm", str(path)))["services"].values()
    assert service["deploy"]["replicas"] == 3 and "--device=cuda" in service["command"]
    _, *objects = yaml.safe_load_all(deploy("kubernetes", str(path), "--runtime-class=nvidia"))
    for document in objects:
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)
    services = {o["metadata"]["name"]: o["spec"] for o in objects if o["kind"] == "Service"}
    for_neighbours = {name for name, spec in services.items() if spec["publishNotReadyAddresses"]}
    assert services.keys() - for_neighbours == {"cloud"} and len(for_neighbours) == 3
    assert objects[0]["metadata"]["name"] == "data-cloud-1"
    pods = objects[-1]["spec"]
    assert (pods["replicas"], pods["template"]["spec"]["runtimeClassName"]) == (3, "nvidia")
    sizes = [
        o["spec"]["resources"]["requests"]["storage"]
        for o in (objects[0], *pods["volumeClaimTemplates"])
    ]
    assert sizes == ["50Gi", "11Gi"]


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
