"""ONNX Runtime, set up for many models that share a small device."""

import re
from functools import cache
from pathlib import Path
from typing import TypeAlias

import onnxruntime

from infida_base.errors import InputError
from infida_models.runtime.devices import Device

Session: TypeAlias = onnxruntime.InferenceSession

_CPU = "CPUExecutionProvider"
_HEAVY_OPERATORS = ("Conv", "Gemm", "MatMul")
_MOST_SHARE_ON_CPU = 0.1
_FATAL = 4
_TOO_NEW = {
    "IR version": r"IR version: (\d+), max supported IR version: (\d+)",
    "opset": r"Opset (\d+) is under development.* till opset (\d+)",
}
_LOWERING = {
    "IR version": "model.ir_version = {}",
    "opset": "onnx.version_converter.convert_version(model, {})",
}


def open_session(model: Path | bytes, device: Device, save_to: Path | None = None) -> Session:
    """Load a model on `device`. It never falls back to another device.

    `save_to` receives the model after the optimisations that apply to every device.
    """
    options = _options(device.threads)
    if save_to:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(save_to)
    if device.is_cpu:
        return Session(model, options, providers=[_CPU], enable_fallback=False)
    providers = device.accelerator.attach(options, device.unit, device.budget_mb, device.tuning)
    options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
    session = Session(model, options, providers=providers, enable_fallback=False)
    _refuse_fallback(session, device)
    return session


def _refuse_fallback(session: Session, device: Device) -> None:
    """Raise InputError if the CPU would run much of the model in place of the accelerator.

    ONNX Runtime gives the CPU whatever a provider cannot do, and does not report that.
    """
    if device.accelerator.provider not in session.get_providers():
        raise InputError("its provider did not load, and the CPU would run the model")
    heavy = [
        part.ep_name == _CPU
        for part in session.get_provider_graph_assignment_info()
        for node in part.get_nodes()
        if any(name in node.op_type for name in _HEAVY_OPERATORS)
    ]
    if sum(heavy) > _MOST_SHARE_ON_CPU * len(heavy):
        raise InputError(f"the CPU would run {sum(heavy)} of the model's {len(heavy)} layers")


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
    kind = onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR
    memory = onnxruntime.OrtMemType.DEFAULT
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
    """Return ONNX Runtime's message on one line, without its codes."""
    text = " ".join(str(error).split())
    for name, pattern in _TOO_NEW.items():
        if match := re.search(pattern, text):
            return (
                f"the model has ONNX {name} {match[1]}, and ONNX Runtime {onnxruntime.__version__} "
                f"reads up to {match[2]}. Export it again with {name} {match[2]} or lower (in "
                f"Python: {_LOWERING[name].format(match[2])}), or install a newer ONNX Runtime"
            )
    return re.sub(r"^\[ONNXRuntimeError\] : \d+ : \w+ : ", "", text)[:400]
