"""What `infida doctor` finds: the state of the installation, and of each device."""

import contextlib
import importlib
import platform
import tempfile
import time
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Literal

from infida_base.errors import InputError
from infida_base.isolation import Crash, isolated
from infida_models.catalog import Variant, built_in_catalogs, load_catalog
from infida_models.runtime.accelerators import ACCELERATORS, nvidia
from infida_models.runtime.accelerators.base import Absent, Unusable
from infida_models.runtime.devices import Device, open_device, tried, usable_cores
from infida_models.storage.store import ModelStore

_PACKAGES = ("infida", "onnx", "numpy", "pillow", "simplejpeg", "nvidia", "opencv")
_HAS_GPU_WHEEL = (platform.system(), platform.machine()) == ("Linux", "x86_64")
_RUNTIME_PACKAGE = "onnxruntime-gpu" if _HAS_GPU_WHEEL else "onnxruntime"
# Each module is listed with a name that it must contain, the prefix of the packages that can
# install it, and the package that we need.
_LIBRARIES = {
    "onnxruntime": ("InferenceSession", "onnxruntime", _RUNTIME_PACKAGE),
    "cv2": ("resize", "opencv", "opencv-python-headless"),
}
# A device that is this many times slower than the CPU is not tried on a real model. A driver that
# works in software takes most of a minute for one real frame.
_HOPELESSLY_SLOWER = 20


@dataclass(frozen=True)
class Run:
    model: str
    ms: float
    difference: float
    """This is the difference from the CPU's outputs, as a share of those outputs."""


@dataclass(frozen=True)
class Finding:
    device: str
    state: Literal["works", "absent", "broken"]
    detail: str
    """This names the hardware if the device works.

    Otherwise it says what is wrong and what to do.
    """
    runs: list[Run] = field(default_factory=list)


@dataclass(frozen=True)
class Report:
    system: dict[str, str]
    packages: dict[str, str]
    problems: list[str]
    devices: list[Finding]

    @property
    def healthy(self) -> bool:
        return not self.problems and all(each.state != "broken" for each in self.devices)


def diagnose() -> Report:
    """Examine this machine without any download.

    The report holds no host name, user name or key.
    """
    installed = {(each.name or "").lower(): each.version for each in metadata.distributions()}
    packages = {name: v for name, v in sorted(installed.items()) if name.startswith(_PACKAGES)}
    system = {
        "platform": platform.platform(),
        "python": platform.python_version(),
        "cores": str(usable_cores()),
    }
    faults = [fault for fault in map(_import_fault, _LIBRARIES) if fault]
    if faults:
        cpu = Finding("cpu", "broken", "no model can run until the problems below are fixed")
        return Report(system, packages, clashes(packages) + faults, [cpu])
    cpu = _examine("cpu", None)
    names = (name for kind in ACCELERATORS for name in _names_of(kind))
    return Report(system, packages, clashes(packages), [cpu, *(_examine(n, cpu) for n in names)])


def clashes(packages: dict[str, str]) -> list[str]:
    """Return a message for each group of packages that overwrite each other's files."""
    runtimes = [n for n in packages if n.startswith("onnxruntime") and "-ep-" not in n]
    groups = {
        "onnxruntime-gpu": [n for n in runtimes if "extensions" not in n and "genai" not in n],
        "opencv-python-headless": [name for name in packages if name.startswith("opencv")],
    }
    return [
        f"{' and '.join(names)} overwrite each other; run pip uninstall {' '.join(names)}, "
        f"and then pip install {ours if ours in names else names[0]}"
        for ours, names in groups.items()
        if len(names) > 1
    ]


def _import_fault(module: str) -> str | None:
    try:
        isolated(f"{__name__}:try_import", module)
    except (Crash, OSError) as error:
        _, prefix, package = _LIBRARIES[module]
        return (
            f"{module} does not load ({error}); uninstall every package whose name starts with "
            f"{prefix}, and then run pip install {package}"
        )
    return None


def try_import(module: str) -> None:
    """Import the module and read one name from it. A half-removed package imports, but is empty."""
    getattr(importlib.import_module(module), _LIBRARIES[module][0])


def _names_of(kind: str) -> list[str]:
    names = [kind]
    if kind in ("cuda", "tensorrt"):
        with contextlib.suppress(Unusable):
            while nvidia.card(len(names)):
                names.append(f"{kind}:{len(names)}")
    return names


def _examine(name: str, cpu: Finding | None) -> Finding:
    try:
        device = tried(Device(name, usable_cores(), "")) if cpu else open_device(name)
        runs: list[Run] = [isolated(f"{__name__}:time_model", device, None)]
        hopeless = cpu and cpu.runs and runs[0].ms > _HOPELESSLY_SLOWER * max(cpu.runs[0].ms, 1)
        real = _cached_model()
        if real and not hopeless:
            runs.append(isolated(f"{__name__}:time_model", device, real))
    except (InputError, Crash) as error:
        return Finding(name, "absent" if isinstance(error, Absent) else "broken", str(error))
    return Finding(name, "works", device.hardware or device.description, runs)


def _cached_model() -> tuple[Variant, Path] | None:
    family = load_catalog(built_in_catalogs()["yolov4"]).families["yolov4"]
    variant = next(each for each in family if each.name == "tiny-416p")
    path = ModelStore().locate(variant)
    return (variant, path) if path else None


def time_model(device: Device, model: tuple[Variant, Path] | None) -> Run:
    """Time the model on the device, and compare its results with the CPU's.

    Call this in a process of its own, so that a broken runtime cannot end the diagnosis.
    """
    from infida_models.darknet.device_test_model import write_test_model
    from infida_models.runtime.batching import generated_images
    from infida_models.runtime.comparison import compare_with_cpu
    from infida_models.runtime.engine import Engine

    with tempfile.TemporaryDirectory() as folder:
        variant, path = model or write_test_model(Path(folder))
        engine = Engine(variant, path, device)
        times = []
        difference = compare_with_cpu(engine, path)
    for image in generated_images(variant.preprocessing, 5):
        began = time.perf_counter()
        engine.run([image])
        times.append(time.perf_counter() - began)
    return Run(variant.name, round(min(times) * 1000, 2), float(f"{difference:.2g}"))
