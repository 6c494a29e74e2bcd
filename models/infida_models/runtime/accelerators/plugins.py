"""Accelerators whose providers are plug-ins of ONNX Runtime, each in a package of its own."""

import ctypes
import importlib
import os
from collections.abc import Collection
from ctypes.util import find_library
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from infida_models.runtime.accelerators import nvidia
from infida_models.runtime.accelerators.base import (
    DEVICE_BUFFERS,
    REPLAY,
    SHORT_MISH,
    Absent,
    Accelerator,
    Unusable,
)
from infida_models.runtime.accelerators.cuda import OnNvidia

if TYPE_CHECKING:
    from infida_models.runtime.accelerators.base import Array

GRAPHICS_FILES = Path("/dev/dri")
GRAPHICS_CARDS = Path("/sys/class/drm")


class Plugin(Accelerator):
    module: ClassVar[str]

    def describe(self, unit: str) -> str:
        device = self._device(unit).device
        name = device.metadata.get("Description") or f"{device.vendor or 'a'} {device.type.name}"
        return f"{name} {device.device_id:04x}, plug-in {self._version()}"

    def attach(
        self, options: Any, unit: str, budget_mb: float | None, tuning: Collection[str]
    ) -> None:
        options.add_provider_for_devices([self._device(unit)], self.options_for(tuning))

    def choose(self, devices: list[Any], unit: str) -> Any:
        return next(iter(devices[int(unit or 0) :]), None)

    def _device(self, unit: str) -> Any:
        if find_spec(self.module) is None:
            raise Absent(f"its plug-in is not installed; run pip install 'infida[{self.kind}]'")
        if (device := self.choose(_devices_of(self.module, self.provider), unit)) is None:
            raise self._why_none()
        return device

    def _why_none(self) -> Unusable:
        chips = sorted(GRAPHICS_FILES.glob("renderD*"))
        if not chips:
            return Absent(
                f"there is no graphics chip in {GRAPHICS_FILES}; "
                f"a container needs --device {GRAPHICS_FILES}"
            )
        if not any(os.access(chip, os.R_OK | os.W_OK) for chip in chips):
            return Unusable(f"this user may not open {chips[0]}; join the group 'render'")
        return self._none_found()

    def _none_found(self) -> Unusable:
        # Only a card on the PCI bus has a vendor file, and ONNX Runtime skips the others.
        cards = [*GRAPHICS_CARDS.glob("card*/device")]
        if cards and not any((card / "vendor").exists() for card in cards):
            return Unusable(
                "ONNX Runtime shows its plug-ins only graphics chips on the PCI bus, and this "
                "machine has none, as in a Jetson or a Raspberry Pi; see docs/devices.md"
            )
        return Unusable(f"its plug-in finds no such device; {self.advice}")

    def _version(self) -> str:
        return metadata.version(metadata.packages_distributions()[self.module][0])


class WebGpu(Plugin):
    kind = "webgpu"
    provider = "WebGpuExecutionProvider"
    module = "onnxruntime_ep_webgpu"
    advice = "install a recent Vulkan driver for the chip, such as Debian's mesa-vulkan-drivers"
    tunings: ClassVar = {
        DEVICE_BUFFERS: {},
        SHORT_MISH: {},
        "channels_first": {"preferredLayout": "NCHW"},
        REPLAY: {"enableGraphCapture": "1"},
    }
    is_thread_safe = False

    def allocate(self, unit: str, like: "Array") -> Any:
        from onnxruntime import OrtDeviceMemoryType, OrtValue

        memory = self._device(unit).memory_info(OrtDeviceMemoryType.DEFAULT)
        return OrtValue.ortvalue_from_shape_and_type(like.shape, like.dtype, memory_info=memory)

    def write(self, buffer: Any, array: "Array") -> None:
        from onnxruntime import OrtValue, copy_tensors

        copy_tensors([OrtValue.ortvalue_from_numpy(array)], [buffer])

    def read(self, buffer: Any, like: "Array") -> "Array":
        import numpy as np
        from onnxruntime import OrtValue, copy_tensors

        array = np.empty_like(like)
        copy_tensors([buffer], [OrtValue.ortvalue_from_numpy(array)])
        return array

    def _why_none(self) -> Unusable:
        reason = super()._why_none()
        if not isinstance(reason, Absent) and find_library("vulkan") is None:
            return Unusable("Vulkan's loader is missing; install libvulkan1")
        return reason


class OpenVino(Plugin):
    kind = "openvino"
    provider = "OpenVINOExecutionProvider"
    module = "onnxruntime_ep_openvino"
    runs_int8 = True
    advice = "it needs an Intel chip and Intel's compute driver, such as Debian's intel-opencl-icd"

    def choose(self, devices: list[Any], unit: str) -> Any:
        # OpenVINO can run on the CPU too. That is used only when it is asked for by name.
        for wanted in [unit] if unit else ["gpu", "npu"]:
            for device in devices:
                name = device.ep_metadata.get("ov_device", "").lower()
                if wanted in (name, name.partition(".")[0]):
                    return device
        return None


class TensorRt(Plugin, OnNvidia):
    kind = "tensorrt"
    provider = "NvTensorRTRTXExecutionProvider"
    module = "onnxruntime_ep_nv_tensorrt_rtx"
    advice = "it needs an RTX card of the 30 series or later, and a driver of version 580 or later"

    def describe(self, unit: str) -> str:
        card = nvidia.card(int(unit or 0))
        self._device(unit)
        return f"{card}, plug-in {self._version()}"

    def _why_none(self) -> Unusable:
        return self._none_found()


@cache
def _devices_of(module: str, provider: str) -> list[Any]:
    import onnxruntime

    try:
        library = importlib.import_module(module).get_library_path()
        # TensorRT's package has CUDA's runtime beside it, under a name that the loader misses.
        for runtime in sorted(Path(library).parent.glob("libcudart.so.*")):
            ctypes.CDLL(str(runtime))
        onnxruntime.register_execution_provider_library(provider, library)
    except Exception as error:  # ONNX Runtime's errors share no base class.
        reason = " ".join(str(error).split())[:300]
        raise Unusable(f"its plug-in does not load ({reason}); upgrade it") from error
    return [device for device in onnxruntime.get_ep_devices() if device.ep_name == provider]
