"""The kinds of device besides the CPU. To add one, subclass `Accelerator` and list it here."""

from infida_models.runtime.accelerators.base import Accelerator
from infida_models.runtime.accelerators.cuda import Cuda
from infida_models.runtime.accelerators.plugins import OpenVino, TensorRt, WebGpu

ACCELERATORS: dict[str, Accelerator] = {
    each.kind: each for each in (Cuda(), TensorRt(), WebGpu(), OpenVino())
}
