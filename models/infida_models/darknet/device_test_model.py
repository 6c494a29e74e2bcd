"""A small YOLO with seeded weights, on which a device can be tried with nothing to download.

It has every kind of layer that YOLOv4 has. One convolution would try only a vendor's library,
and not the provider's own kernels, which exist for fewer cards.
"""

import contextlib
import math
import struct
import tempfile
from pathlib import Path

import numpy as np
import onnx

from infida_base.files import sha256_of
from infida_models.catalog import Input, Variant
from infida_models.darknet.cfg import parse_cfg
from infida_models.darknet.conversion import convert, trace
from infida_models.runtime.comparison import compare_with_cpu
from infida_models.runtime.devices import Device
from infida_models.runtime.engine import Engine

_CFG = """
[net] width=32 height=32 channels=3
[convolutional] filters=8 size=3 stride=2 pad=1 activation=mish
[convolutional] filters=8 size=3 pad=1 activation=leaky
[shortcut] from=-2
[route] layers=-1 groups=2 group_id=1
[maxpool] size=2 stride=2
[upsample] stride=2
[route] layers=-1,0
[convolutional] filters=14 size=1 activation=linear
[yolo] mask=0,1 anchors=4,6,10,12 classes=2 num=2
"""


def write_test_model(folder: Path) -> tuple[Variant, Path]:
    cfg = parse_cfg("\n".join(_CFG.split()), "test")
    random = np.random.default_rng(0)
    weights = folder / "test.weights"
    path = folder / "test.onnx"
    values = (
        random.normal(0, math.prod(kernel.shape[1:]) ** -0.5, kernel.floats).astype("<f4").tobytes()
        for kernel in trace(cfg, cfg.size)[0].kernels
    )
    weights.write_bytes(struct.pack("<3iq", 0, 2, 5, 0) + b"".join(values))
    onnx.save(convert(cfg, weights, cfg.size), path)
    variant = Variant(
        name="the trial model",
        accuracy=0,
        file=path.name,
        sha256=sha256_of(path),
        input=Input(size=cfg.size),
    )
    return variant.placed(folder, ("a", "b")), path


def check_device(device: Device) -> None:
    """Raise InputError unless the device gives the same results as the CPU."""
    with tempfile.TemporaryDirectory() as folder:
        variant, path = write_test_model(Path(folder))
        with contextlib.closing(Engine(variant, path, device)) as engine:
            compare_with_cpu(engine, path)
