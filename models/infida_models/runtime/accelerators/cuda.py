"""NVIDIA cards, through the CUDA provider of ONNX Runtime's GPU wheel."""

import contextlib
import io
from collections.abc import Collection
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

from infida_models.runtime.accelerators import nvidia
from infida_models.runtime.accelerators.base import (
    DEVICE_BUFFERS,
    REPLAY,
    SHORT_MISH,
    Accelerator,
    MemoryUse,
    Providers,
    Unusable,
)

if TYPE_CHECKING:
    from infida_models.runtime.accelerators.base import Array


class OnNvidia(Accelerator):
    def memory_use(self, unit: str) -> MemoryUse | None:
        return nvidia.memory_use(int(unit or 0))

    def free_mb(self, unit: str) -> float | None:
        return nvidia.free_mb(int(unit or 0))


class Cuda(OnNvidia):
    kind = "cuda"
    provider = "CUDAExecutionProvider"
    advice = (
        "run pip install 'infida[cuda]', with an NVIDIA driver of version 580 or later. The wheel "
        "has kernels for compute capability 7.5 to 9.0 and 12.0 only; see docs/devices.md"
    )
    tunings: ClassVar = {
        DEVICE_BUFFERS: {},
        SHORT_MISH: {},
        # Tensor cores want the channels last. Without this, each layer changes the layout twice.
        "channels_last": {"prefer_nhwc": "1"},
        "fused_bias": {"fuse_conv_bias": "1"},
        REPLAY: {"enable_cuda_graph": "1"},
    }

    def allocate(self, unit: str, like: "Array") -> Any:
        from onnxruntime import OrtValue

        return OrtValue.ortvalue_from_shape_and_type(like.shape, like.dtype, "cuda", int(unit or 0))

    def write(self, buffer: Any, array: "Array") -> None:
        buffer.update_inplace(array)

    def read(self, buffer: Any, like: "Array") -> "Array":
        array: Array = buffer.numpy()
        return array

    def describe(self, unit: str) -> str:
        return str(nvidia.card(int(unit or 0)))

    def attach(
        self, options: Any, unit: str, budget_mb: float | None, tuning: Collection[str]
    ) -> Providers:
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
            **self.options_for(tuning),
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
