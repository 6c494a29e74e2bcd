"""ONNX Runtime, set up for many models that share a small device."""

import contextlib
import io
import re
from functools import cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
import onnxruntime

from infida_base.errors import InputError
from infida_models.runtime.devices import Device

Session: TypeAlias = onnxruntime.InferenceSession

_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
_FATAL = 4


def open_session(model: Path | bytes, device: Device, save_to: Path | None = None) -> Session:
    """Load a model on `device`. It never falls back to another device.

    `save_to` receives the model after the optimisations that apply to every device.
    """
    options = _options(device.threads)
    if save_to:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(save_to)
    session = Session(model, options, providers=_providers(device), enable_fallback=False)
    if device.gpu is not None and _CUDA not in session.get_providers():
        raise InputError("CUDA or cuDNN did not load; run pip install 'infida[cuda]'")
    return session


def open_single_threaded(model: Path) -> Session:
    """Load a model that several threads can run at once on the CPU, each on one core.

    These sessions share their working memory. Otherwise every model would keep some for every core.
    """
    options = _options(threads=1)
    _make_shared_arena()
    options.add_session_config_entry("session.use_env_allocators", "1")
    # The arena never shrinks, so keep the weights out of it. Repacked weights still use it.
    options.add_session_config_entry("session.use_device_allocator_for_initializers", "1")
    return Session(model, options, providers=[_CPU], enable_fallback=False)


@cache
def _make_shared_arena() -> None:
    kind, memory = onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, onnxruntime.OrtMemType.DEFAULT
    onnxruntime.create_and_register_allocator(
        onnxruntime.OrtMemoryInfo("Cpu", kind, 0, memory), None
    )


def _options(threads: int) -> onnxruntime.SessionOptions:
    # Failures come back as exceptions; the log would only repeat them.
    onnxruntime.set_default_logger_severity(_FATAL)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    # Each model has its own threads. If they spin, they take the cores from the next model.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    # A memory pattern is a second block of working memory, on top of the first run's.
    options.enable_mem_pattern = False
    return options


def explain(error: Exception) -> str:
    """ONNX Runtime's message on one line, without its codes."""
    return re.sub(r"^\[ONNXRuntimeError\] : \d+ : \w+ : ", "", " ".join(str(error).split()))[:400]


def run_convolution(device: Device) -> None:
    """Prove that `device` works. cuDNN loads only when the first convolution runs."""
    from onnx import TensorProto, helper, numpy_helper

    ones = np.ones((1, 1, 3, 3), np.float32)
    graph = helper.make_graph(
        [helper.make_node("Conv", ["image", "kernel"], ["sum"])],
        "check",
        [helper.make_tensor_value_info("image", TensorProto.FLOAT, ones.shape)],
        [helper.make_tensor_value_info("sum", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(ones, "kernel")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    try:
        open_session(model.SerializeToString(), device).run(None, {"image": ones})
    except InputError:
        raise
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise InputError(
            f"a test convolution failed ({explain(error)}); "
            "a card older than Turing needs CUDA 12, as docs/models.md explains"
        ) from error


def _providers(device: Device) -> list[str | tuple[str, dict[str, object]]]:
    if device.gpu is None:
        return [_CPU]
    if _CUDA not in onnxruntime.get_available_providers():
        raise InputError("this ONNX Runtime is built without CUDA; install onnxruntime-gpu")
    _load_cuda_libraries()
    frugal = {
        "device_id": device.gpu,
        "arena_extend_strategy": "kSameAsRequested",
        "cudnn_conv_use_max_workspace": "0",
        "cudnn_conv_algo_search": "HEURISTIC",
    }
    return [(_CUDA, frugal), _CPU]


@cache
def _load_cuda_libraries() -> None:
    # This prints the missing libraries, and our standard output may be JSON.
    with contextlib.redirect_stdout(io.StringIO()):
        onnxruntime.preload_dlls()
