"""The decisions about accelerators, without a card, and WebGPU for real on a software driver."""

import json
import os
import shutil
import subprocess
import types
from dataclasses import replace

import pynvml
import pytest
import yaml
from onnx import TensorProto, helper

from infida.network import load_network
from infida.node.execution.measuring import variants_for
from infida_base.errors import InputError
from infida_base.isolation import isolated
from infida_models.darknet.device_test_model import write_test_model
from infida_models.diagnosis import clashes
from infida_models.profiling import measurement, profiles
from infida_models.profiling.profiles import Profile, measure
from infida_models.runtime import engine as engine_module
from infida_models.runtime.accelerators import ACCELERATORS, nvidia, plugins
from infida_models.runtime.accelerators.base import Absent, MemoryUse, Unusable
from infida_models.runtime.batching import generated_images
from infida_models.runtime.comparison import compare_with_cpu
from infida_models.runtime.devices import CPU, Device, open_device
from infida_models.runtime.engine import Engine
from infida_models.runtime.sessions import open_session
from tests.live import Cluster, infida, real_pair
from tests.models.toys import colour_model, colour_variant, plain, save_model
from tests.node.execution.test_decoding_queue import own_network

CUDA = Device("cuda:0", 1, "")


@pytest.fixture
def driver(monkeypatch):
    """NVML as it answers with two cards, neither of which CUDA can reach."""
    memory = types.SimpleNamespace(total=8 << 30, used=3 << 30)
    ours = types.SimpleNamespace(pid=os.getpid(), usedGpuMemory=1 << 30)
    for name, function in {
        "nvmlInit": lambda: None,
        "nvmlShutdown": lambda: None,
        "nvmlSystemGetDriverVersion": lambda: "580",
        "nvmlDeviceGetCount": lambda: 2,
        "nvmlDeviceGetHandleByIndex": lambda number: number,
        "nvmlDeviceGetName": lambda handle: f"Card {handle}",
        "nvmlDeviceGetCudaComputeCapability": lambda handle: (8, 6),
        "nvmlDeviceGetMemoryInfo": lambda handle: memory,
        "nvmlDeviceGetComputeRunningProcesses": lambda handle: [ours] * handle,
    }.items():
        monkeypatch.setattr(pynvml, name, function)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "99,0")
    return memory


@pytest.fixture
def card(monkeypatch):
    """Runs a card's models on the CPU. It has the shapes that were run, and the open copies."""
    card = types.SimpleNamespace(shapes=set(), copies=0, most_copies=0, error=0)

    class Session:
        def __init__(self, path):
            self._session = open_session(path, CPU)
            card.copies += 1
            card.most_copies = max(card.most_copies, card.copies)

        def __del__(self):
            card.copies -= 1

        def run(self, names, inputs, options):
            card.shapes |= {each.shape for each in inputs.values()}
            return [each + card.error for each in self._session.run(names, inputs)]

    def opened(path, device):
        return open_session(path, CPU) if device.is_cpu else Session(path)

    monkeypatch.setattr(engine_module, "open_session", opened)
    return card


def test_a_card_that_cannot_run_the_test_model_is_refused(driver, capfd):
    with pytest.raises(InputError, match=r"cannot be used: .*(infida\[cuda\]|CUDA)"):
        open_device("cuda", None)
    assert capfd.readouterr() == ("", "")


def test_cards_are_numbered_as_cuda_sees_them(driver, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,0")
    assert nvidia.card(0) == nvidia.Card("Card 1", 8192, "580", (8, 6))
    # Only the first lists this process, so the second gives the card's total.
    assert [*map(nvidia.memory_use, (0, 1))] == [MemoryUse(1024, True), MemoryUse(3072, False)]
    with pytest.raises(Absent, match="no GPU 2"):
        nvidia.card(2)


@pytest.mark.parametrize("code", [pynvml.NVML_ERROR_NOT_SUPPORTED, pynvml.NVML_ERROR_NO_PERMISSION])
def test_a_card_without_memory_figures_is_still_a_card(driver, monkeypatch, code):
    def refuse(handle):
        raise pynvml.NVMLError(code)

    for name in ("nvmlDeviceGetMemoryInfo", "nvmlDeviceGetComputeRunningProcesses"):
        monkeypatch.setattr(pynvml, name, refuse)
    assert str(nvidia.card(0)) == "Card 99, compute capability 8.6, driver 580"
    assert nvidia.memory_use(0) is nvidia.free_mb(0) is None


def test_an_accelerator_only_ever_gets_one_shape_of_bytes(card, tmp_path):
    path = colour_model(tmp_path / "a.onnx")
    engine = Engine(colour_variant(path), path, CUDA, batch=4)
    for count in (1, 3, 4, 5):
        assert len(engine.run(generated_images(engine.variant.preprocessing, count))) == count
    assert card.shapes == {(4, 16, 16, 3)}


@pytest.mark.parametrize(
    ("before", "after", "least", "most"),
    [
        (MemoryUse(300, True), MemoryUse(500, True), 200, 200),
        (MemoryUse(300, True), MemoryUse(301, True), 12, 13),
        (MemoryUse(3000, False), MemoryUse(3050, False), 50, 50),
        (MemoryUse(3000, False), MemoryUse(1000, False), 24, 120),
        (MemoryUse(3000, False), MemoryUse(7000, False), 24, 120),
        (None, None, 24, 120),
    ],
)
def test_a_missing_or_wrong_memory_figure_is_not_believed(
    card, tmp_path, monkeypatch, before, after, least, most
):
    path = colour_model(tmp_path / "a.onnx", shape=(1, 3, 16, 16), ballast=2**19)
    figures = iter([before, after])
    monkeypatch.setattr(ACCELERATORS["cuda"], "memory_use", lambda unit: next(figures))
    monkeypatch.setattr(measurement, "run_ms", lambda *_: 1)
    assert least <= measurement.probe(colour_variant(path), path, CUDA, 16).memory_mb <= most


def test_measuring_holds_one_copy_and_a_batch_may_not_slow_a_lone_image_much(
    card, driver, tmp_path, monkeypatch
):
    path = colour_model(tmp_path / "a.onnx")
    monkeypatch.setattr(measurement, "run_ms", lambda engine, images, _: 12 + 2 * len(images))
    profile = measurement.probe(colour_variant(path), path, CUDA, 16)
    assert (profile.batch, profile.inference_ms, card.most_copies) == (4, 20, 1)


def test_the_batch_fits_the_budget_and_a_full_card_is_not_measured_on(
    driver, tmp_path, monkeypatch
):
    monkeypatch.setenv("INFIDA_HOME", str(tmp_path))

    def isolated(function, variant, path, device, last):
        return (last, []) if function.endswith("tuned") else Profile(100 * last, 1, 1, 1, last)

    monkeypatch.setattr(profiles, "isolated", isolated)
    path = colour_model(tmp_path / "a.onnx")
    model = colour_variant(path), path
    batches = [measure(*model, replace(CUDA, budget_mb=mb)).batch for mb in (None, 900, 50)]
    assert batches == [16, 4, 1]
    driver.used = driver.total - (100 << 20)
    with pytest.raises(InputError, match="100 MB are free"):
        measure(*model, CUDA, fresh=True)


def test_wrong_scores_are_noticed_beside_large_box_values(card, tmp_path):
    variant, path = write_test_model(tmp_path)
    engine = Engine(variant, path, CUDA)
    assert compare_with_cpu(engine, path) < 1e-4
    for card.error in (0.1, float("nan")):
        with pytest.raises(InputError, match="off the CPU's"):
            compare_with_cpu(engine, path)


@pytest.mark.parametrize(
    ("device", "listed", "offered"),
    [
        ("cpu", ["float", "int8", "fp16"], ["float", "int8"]),
        ("cuda:0", ["float", "int8", "fp16"], ["float", "fp16"]),
        ("openvino", ["float", "int8", "fp16"], ["float", "int8", "fp16"]),
        ("cuda:0", ["int8"], ["int8"]),
    ],
)
def test_a_device_is_offered_the_precisions_that_suit_it(tmp_path, device, listed, offered):
    tiny = {"accuracy": 1, "built_in": "yolov4-tiny", "input": {"size": 32}}
    catalog = {"models": {"yolov4": [tiny | {"name": p, "precision": p} for p in listed]}}
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(catalog))
    (tmp_path / "net.yaml").write_text(yaml.safe_dump(real_pair(listed, catalog="own.yaml")))
    network = load_network(tmp_path / "net.yaml")
    assert [v.name for v in variants_for(Device(device, 1, ""), network, network.tasks)] == offered


def test_two_runtimes_side_by_side_are_a_problem_with_its_fix():
    packages = dict.fromkeys(["onnxruntime-gpu", "onnxruntime-ep-webgpu", "onnx"], "1")
    assert clashes(packages) == []
    (problem,) = clashes(packages | {"onnxruntime": "1"})
    assert "pip uninstall onnxruntime-gpu onnxruntime," in problem


@pytest.mark.browser
def test_a_node_serves_on_webgpu(software_gpu, tmp_path):
    network, catalog = own_network(tmp_path)
    network |= {"nodes": [network["nodes"][1] | {"device": "webgpu"}], "links": []}
    with Cluster(tmp_path, network, catalog=catalog) as cluster:
        assert cluster.status("cloud")["device"].startswith("webgpu, ")
        for colour in ("red", "blue"):
            assert cluster.infer("cloud", plain(colour)).json()["classes"][0]["label"] == colour[0]


@pytest.mark.browser
def test_a_model_that_webgpu_would_leave_to_the_cpu_is_refused(software_gpu, tmp_path):
    nodes = [
        helper.make_node("Cast", ["images"], ["wide"], to=TensorProto.DOUBLE),
        helper.make_node("MatMul", ["wide", "wide"], ["product"]),
        helper.make_node("Cast", ["product"], ["logits"], to=TensorProto.FLOAT),
    ]
    path = save_model(tmp_path / "a.onnx", nodes, {}, (1, 3, 16, 16), ["logits"])
    with pytest.raises(InputError, match="the CPU would run 1 of the model's 1 layers"):
        isolated("infida_models.runtime.sessions:open_session", path, Device("webgpu", 1, ""))


@pytest.mark.browser
def test_the_doctor_compares_each_device_with_the_cpu(software_gpu, tmp_path):
    result = infida("doctor", "--json", env={"INFIDA_HOME": str(tmp_path)})
    devices = {each["device"]: each for each in json.loads(result.stdout)["devices"]}
    assert result.returncode == 0 and [*tmp_path.iterdir()] == []
    assert devices["cpu"]["state"] == devices["webgpu"]["state"] == "works"
    assert devices["webgpu"]["runs"][0]["difference"] < 1e-3
    assert "pip install 'infida[openvino]'" in devices["openvino"]["detail"]


def test_a_plug_in_finds_the_cuda_runtime_that_lies_beside_it(tmp_path, monkeypatch):
    """TensorRT's package, with empty libraries in place of NVIDIA's."""
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    (folder := tmp_path / "toy_plugin").mkdir()
    (folder / "__init__.py").write_text(f"get_library_path = lambda: '{folder}/provider.so'")
    build = ["cc", "-shared", "-x", "c", "/dev/null", "-x", "none", "-Wl,--no-as-needed", "-o"]
    runtime = folder / "libcudart.so.99.4.36"
    subprocess.run([*build, runtime, "-Wl,-soname,libcudart.so.99"], check=True)
    subprocess.run([*build, folder / "provider.so", runtime], check=True)
    monkeypatch.syspath_prepend(tmp_path)
    # It loads, and only then turns out to be no provider.
    with pytest.raises(Unusable, match=r"CreateEpFactories|GetProvider"):
        plugins._devices_of("toy_plugin", "Toy")


@pytest.mark.parametrize("kind", ["openvino", "tensorrt"])
def test_a_chip_that_is_not_on_the_pci_bus_is_named_as_the_cause(tmp_path, monkeypatch, kind):
    (tmp_path / "renderD128").touch()
    (tmp_path / "card0" / "device").mkdir(parents=True)
    for name in ("GRAPHICS_FILES", "GRAPHICS_CARDS"):
        monkeypatch.setattr(plugins, name, tmp_path)
    assert "only graphics chips on the PCI bus" in str(ACCELERATORS[kind]._why_none())
    (tmp_path / "card0" / "device" / "vendor").write_text("0x8086")
    assert "finds no such device" in str(ACCELERATORS[kind]._why_none())
