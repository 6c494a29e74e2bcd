import math
import os

import pytest

from infida_base.errors import InputError
from infida_models.profiling.profiles import measure
from infida_models.runtime.comparison import compare_with_cpu
from infida_models.runtime.devices import CPU, cpu_quota, open_device, usable_cores
from infida_models.runtime.engine import Engine
from infida_models.vision.results import Wanted
from tests.gpus import detector_for


def test_without_a_gpu_auto_says_why_and_cuda_refuses(monkeypatch, capfd):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    device = open_device("auto", 3)
    assert (device.name, device.threads) == ("cpu", 3)
    assert device.description.startswith("cpu, 3 threads (auto: ")
    with pytest.raises(InputError, match="device 'cuda:1' cannot be used"):
        open_device("cuda:1", None)
    with pytest.raises(
        InputError, match="use auto, cpu, cuda, cuda:N, tensorrt, webgpu or openvino"
    ):
        open_device("gpu", None)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        (
            "5:memory:/x\n4:cpu:/x",
            {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"},
            0.5,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_the_tightest_quota_counts(tmp_path, membership, files, cores):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path, tmp_path / "membership") == cores


def test_threads_follow_the_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {5}, raising=False)
    assert usable_cores() == open_device("cpu", None).threads == 1


@pytest.mark.gpu
def test_a_gpu_finds_what_the_cpu_finds_at_every_batch_size(gpu, store):
    variant = detector_for(gpu)
    labels = []
    for device, count in ((CPU, 1), (gpu, 1), (gpu, 3)):
        engine = Engine(variant, store.ensure(variant), device, batch=4)
        (image,) = engine.prepare(store.sample_photo().read_bytes())
        for raw in engine.run([image] * count):
            found = engine.finish([image], [raw], Wanted(0.5)).detections
            labels.append(sorted(each.label for each in found))
        assert compare_with_cpu(engine, store.ensure(variant)) < 0.03
    assert labels == [labels[0]] * 5


@pytest.mark.gpu
def test_gpu_memory_is_measured_and_given_back(gpu, store):
    if gpu.accelerator.memory_use(gpu.unit) is None:
        pytest.skip(f"the driver of {gpu.name} reports no memory")
    variant = detector_for(gpu)
    path = store.ensure(variant)
    assert measure(variant, path, gpu, fresh=True).memory_mb > 20
    Engine(variant, path, gpu).close()
    before = gpu.accelerator.memory_use(gpu.unit).mb
    for _ in range(20):
        Engine(variant, path, gpu).close()
    assert gpu.accelerator.memory_use(gpu.unit).mb - before < 20
