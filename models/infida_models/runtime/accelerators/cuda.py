"""NVIDIA cards, through the CUDA provider of ONNX Runtime's GPU wheel."""

import contextlib
import io
from functools import cache
from typing import Any

from infida_models.runtime.accelerators import nvidia
from infida_models.runtime.accelerators.base import Accelerator, MemoryUse, Providers, Unusable


class OnNvidia(Accelerator):
    def memory_use(self, unit: str) -> MemoryUse | None:
        return nvidia.memory_use(int(unit or 0))

    def free_mb(self, unit: str) -> float | None:
        return nvidia.free_mb(int(unit or 0))


class Cuda(OnNvidia):
    kind, provider = "cuda", "CUDAExecutionProvider"
    advice = (
        "run pip install 'infida[cuda]', with an NVIDIA driver of version 580 or later. The wheel "
        "has kernels for compute capability 7.5 to 9.0 and 12.0 only; see docs/devices.md"
    )

    def describe(self, unit: str) -> str:
        return str(nvidia.card(int(unit or 0)))

    def attach(self, options: Any, unit: str, budget_mb: float | None) -> Providers:
        import onnxruntime

        if self.provider not in onnxruntime.get_available_providers():
            raise Unusable(
                "this ONNX Runtime is built without CUDA; run pip uninstall onnxruntime "
                "onnxruntime-gpu, and then pip install 'onnxruntime-gpu[cuda,cudnn]'"
            )
        _load_libraries()
        settings: dict[str, object] = {
            "device_id": int(unit or 0),
            "arena_extend_strategy": "kSameAsRequested",
            "cudnn_conv_algo_search": "HEURISTIC",
        }
        # cuDNN chooses its plans without regard to this limit. A model whose plan needs more
        # then fails while it is measured, and does not take the memory of the others.
        limit: dict[str, object] = {"gpu_mem_limit": int(budget_mb * 2**20)} if budget_mb else {}
        return [(self.provider, settings | limit), "CPUExecutionProvider"]


@cache
def _load_libraries() -> None:
    import onnxruntime

    # This prints the missing libraries, and our standard output may be JSON.
    with contextlib.redirect_stdout(io.StringIO()):
        onnxruntime.preload_dlls()
