"""What may make a model quicker on an accelerator: each must give the CPU's results."""

import math
import mmap
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest

from infida.node.execution.accelerator import AcceleratorWorker
from infida.node.execution.backlog import RunTimes
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.slowdown import Slowdown
from infida_base.errors import InputError
from infida_base.isolation import isolated
from infida_models.darknet.device_test_model import write_test_model
from infida_models.profiling import tuning
from infida_models.profiling.profiles import Profile
from infida_models.quantization.fp16 import halve
from infida_models.runtime.accelerators import ACCELERATORS
from infida_models.runtime.batching import generated_images
from infida_models.runtime.byte_input import taking_bytes
from infida_models.runtime.comparison import compare_with_cpu
from infida_models.runtime.devices import CPU, Device, open_device
from infida_models.runtime.engine import Engine
from tests.live import ROOT
from tests.models.toys import colour_model, colour_variant
from tests.node.test_fair_queue import FLOOD

SHORT = replace(CPU, tuning=("short_mish",))


@pytest.mark.parametrize("in_fp16", [False, True])
def test_mish_in_three_operators_gives_what_seven_do(tmp_path, in_fp16):
    variant, path = write_test_model(tmp_path)
    if in_fp16:
        halve(onnx.load(path), path)
    stored = path.read_bytes()
    with taking_bytes(path, variant.preprocessing, False, short_mish=True) as (copy, *_):
        operators = [node.op_type for node in onnx.load(copy).graph.node]
    assert operators.count("Softplus") == 1 and "Neg" not in operators
    assert compare_with_cpu(Engine(variant, path, SHORT), path) < (1e-2 if in_fp16 else 1e-5)
    assert path.read_bytes() == stored


def test_other_arithmetic_is_not_taken_for_mish(tmp_path):
    variant, path = write_test_model(tmp_path)
    model = onnx.load(path)
    one = next(node.input[0] for node in model.graph.node if node.op_type == "Sub")
    next(t for t in model.graph.initializer if t.name == one).raw_data = np.float32(2).tobytes()
    onnx.save(model, path)
    with pytest.raises(InputError, match="it has no Mish"):
        Engine(variant, path, SHORT)


def test_cuda_gets_its_options_under_the_names_that_its_provider_knows():
    import onnxruntime

    folder = Path(onnxruntime.__file__).parent / "capi"
    if not (library := folder / "libonnxruntime_providers_cuda.so").exists():
        pytest.skip("this ONNX Runtime is built without CUDA")
    options = (cuda := ACCELERATORS["cuda"]).options_for(cuda.tunings)
    assert {*options} == {"prefer_nhwc", "fuse_conv_bias", "enable_cuda_graph"}
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
        assert all(content.find(name.encode() + b"\0") >= 0 for name in options)


def test_profiling_keeps_the_tunings_that_are_right_and_quicker(tmp_path, monkeypatch):
    factors = {"device_buffers": 1.02, "short_mish": 0.99, "fused_bias": 0.5, "replay": 0.8}

    def checked_ms(variant, path, device, batch):
        if "channels_last" in device.tuning:
            raise InputError("the results are 40% off the CPU's")
        return 100 * math.prod(factors[name] for name in device.tuning)

    monkeypatch.setattr(tuning, "_checked_ms", checked_ms)
    monkeypatch.setattr(tuning.measurement, "one_more_copy", lambda *_: (70, 900))
    path = colour_model(tmp_path / "a.onnx")
    model = colour_variant(path), path, Device("cuda:0", 1, "")
    profile, attempts = tuning.tuned(*model, Profile(50, 100, 80, 500, 8))
    assert profile == Profile(70, 40.8, 196.078, 900, 8, ("device_buffers", "fused_bias", "replay"))
    assert [each.problem for each in attempts if each.problem] == [
        "the results are 40% off the CPU's"
    ]


def serve_with_every_tuning(device, folder):
    """Two models answer a crowd of different images, while a third is loaded and recorded."""
    variant, path = write_test_model(folder)
    images = generated_images(variant.preprocessing, 7)
    right = Engine(variant, path, CPU).run(images)
    names = [*device.accelerator.tunings]
    for tried in [*([name] for name in names), names]:
        worker = AcceleratorWorker(DecodingQueue(1), Slowdown())

        def load(tuned=replace(device, tuning=tuple(tried)), worker=worker):  # noqa: B008
            engine = Engine(variant, path, tuned, 4)
            worker.threads.submit(engine.record).result()
            return engine

        engines = [load(), load()]
        with ThreadPoolExecutor(1) as loader:
            third = loader.submit(load)
            jobs = [
                worker.submit(FLOOD, engines[n % 2], [images[n % 7]], RunTimes(4, 1, 4), math.inf)[
                    0
                ]
                for n in range(101)
            ]
            for number, job in enumerate(jobs):
                found, wanted = job.result(120).raw[0], right[number % 7][0]
                assert np.allclose(found, wanted, rtol=0.02, atol=0.05), (tried, number)
            assert max(job.result().batch for job in jobs) == third.result().batch == 4
        for engine in [*engines, third.result()]:
            engine.close()
    return names


@pytest.fixture
def serve_apart(tmp_path, monkeypatch):
    """In a process of its own, because a driver may crash."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return lambda device: isolated(f"{__name__}:serve_with_every_tuning", device, tmp_path)


@pytest.mark.browser
def test_every_tuning_serves_rightly_on_webgpu(software_gpu, serve_apart):
    served = serve_apart(open_device("webgpu", 1))
    assert served == ["device_buffers", "short_mish", "channels_first", "replay"]


@pytest.mark.gpu
def test_every_tuning_serves_rightly_on_the_gpu(gpu, serve_apart):
    assert serve_apart(gpu) == [*gpu.accelerator.tunings]
