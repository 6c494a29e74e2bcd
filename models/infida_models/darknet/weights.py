"""Darknet's weights format: a short header, then each convolution's floats in cfg order.

The file does not name its cfg, so we check that its length and values fit the cfg.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from infida_base.errors import InputError
from infida_base.files import refuse_failed_download

Floats = NDArray[np.float32]

_EPSILON = 1e-5


@dataclass(frozen=True)
class Kernel:
    """A kernel describes the values that one convolution takes from the file."""

    name: str
    line: int
    shape: tuple[int, int, int, int]
    """The axes are the filters, the input channels of one group, the height and the width."""
    normalised: bool

    @property
    def floats(self) -> int:
        return prod(self.shape) + self.shape[0] * (4 if self.normalised else 1)


def read_weights(path: Path, kernels: Sequence[Kernel]) -> Iterator[tuple[Floats, Floats]]:
    """Yield each kernel's weights and biases, with its batch norm folded in."""
    refuse_failed_download(path)
    with path.open("rb") as file:
        header = _header_bytes(path, file.read(12))
        _check_length(path, header, kernels)
        file.seek(header)
        for kernel in kernels:
            yield _fold(path, kernel, np.frombuffer(file.read(4 * kernel.floats), "<f4"))


def _header_bytes(path: Path, start: bytes) -> int:
    if len(start) < 12:
        raise InputError(f"{path} is cut off inside its header; fetch it again")
    major, minor, revision = struct.unpack("<3I", start)
    if max(major, minor, revision) >= 1000:
        raise InputError(f"{path} is not a Darknet weights file")
    # The count of images seen grew from 32 to 64 bits in version 0.2.
    return 20 if major * 10 + minor >= 2 else 16


def _check_length(path: Path, header: int, kernels: Sequence[Kernel]) -> None:
    found = path.stat().st_size
    needed = header + 4 * sum(kernel.floats for kernel in kernels)
    if found == needed:
        return
    cause = "it is cut off, or was" if found < needed else "it was"
    raise InputError(
        f"{path} does not fit the cfg: it has {found:,} bytes and the cfg needs {needed:,}. "
        f"Probably {cause} trained with another cfg or another number of classes"
    )


def _fold(path: Path, kernel: Kernel, values: Floats) -> tuple[Floats, Floats]:
    filters = kernel.shape[0]
    count = prod(kernel.shape)
    biases = values[:filters]
    weights = values[-count:].reshape(kernel.shape)
    where = f"for the convolution on line {kernel.line} of the cfg"
    if kernel.normalised:
        scales, means, variances = values[filters:-count].reshape(3, filters)
        if (variances < 0).any():
            raise InputError(f"{path} does not fit the cfg: it has negative variances {where}")
        with np.errstate(all="ignore"):
            gains = scales / np.sqrt(variances + np.float32(_EPSILON))
            weights = weights * gains[:, None, None, None]
            biases = biases - means * gains
    if not (np.isfinite(weights).all() and np.isfinite(biases).all()):
        raise InputError(
            f"{path} has values that are not finite {where}; the file is damaged, or training "
            "diverged and an earlier checkpoint is needed"
        )
    return weights, biases
