"""Finding what a variant costs on this device. It is measured once, in a new process, and saved."""

import contextlib
import hashlib
import json
import math
import platform
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path

from pydantic import PositiveInt, TypeAdapter

from infida_base.document import Positive
from infida_base.errors import InputError
from infida_base.files import home, locked, replacing
from infida_base.isolation import Crash, isolated
from infida_models.catalog import Variant
from infida_models.runtime.devices import Device
from infida_models.vision.framing import shapes_of

VERSION = 1
MAX_BATCH = 16
# A batch may not make one model take more of a node's budget than this.
_BUDGET_SHARE_WITH_BATCH = 0.5
# A process takes this much on an NVIDIA card before it has loaded a model, with a margin.
_CONTEXT_MB = 500


@dataclass(frozen=True)
class Profile:
    memory_mb: Positive
    """One more loaded and warmed copy adds this much. The runtime's own fixed cost is left out."""
    inference_ms: Positive
    """This is the time for one image alone."""
    capacity_rps: Positive
    """This is the number of images a second, in batches of size `batch`."""
    load_ms: Positive
    batch: PositiveInt
    """This is the batch size to use. It is 1 unless a larger one is clearly faster."""
    tuning: tuple[str, ...] = ()
    """The figures were measured with these of the accelerator's `tunings`."""


def measure(variant: Variant, path: Path, device: Device, *, fresh: bool = False) -> Profile:
    """Return the variant's profile on `device`. This blocks. `fresh` ignores a saved profile."""
    profile = _measure(variant, path, device, MAX_BATCH, fresh)
    most_mb = _BUDGET_SHARE_WITH_BATCH * (device.budget_mb or math.inf)
    while profile.batch > 1 and profile.memory_mb > most_mb:
        profile = _measure(variant, path, device, profile.batch // 2, fresh)
    return profile


def _measure(variant: Variant, path: Path, device: Device, most_batch: int, fresh: bool) -> Profile:
    conditions = _conditions(variant, device)
    if most_batch < MAX_BATCH:
        conditions["most_batch"] = most_batch
    record = _record(conditions)
    if not fresh and (known := _recall(record)):
        return known
    # All variants share one lock, because measurements side by side would slow each other.
    with locked(record.parent / "measuring.lock"):
        if not fresh and (known := _recall(record)):
            return known
        _check_room(variant, path, device)
        try:
            profile: Profile = isolated(
                "infida_models.profiling.measurement:probe", variant, path, device, most_batch
            )
        except Crash as error:
            raise InputError(f"measuring '{variant.name}' from {path} failed: {error}") from error
        if not device.is_cpu:
            # Tunings are tried in a second process, since one may crash that process or leave the
            # device unusable in it.
            with contextlib.suppress(Crash, InputError):
                tuning = "infida_models.profiling.tuning:tuned"
                profile, _ = isolated(tuning, variant, path, device, profile)
        with contextlib.suppress(OSError), replacing(record) as scratch:
            if fresh and device.side_by_side == 1:
                # Nodes without a budget use another record. Delete it so they measure again.
                _record(conditions | {"side_by_side": device.threads}).unlink(missing_ok=True)
            content = {"version": VERSION, "conditions": conditions, "profile": asdict(profile)}
            scratch.write_text(json.dumps(content, indent=2))
    return profile


def _check_room(variant: Variant, path: Path, device: Device) -> None:
    """Raise InputError if the card lacks the free memory for a measurement.

    Measuring starts a second process on the card, which must not push out the models that serve.
    """
    free_mb = None if device.is_cpu else device.accelerator.free_mb(device.unit)
    needed_mb = _CONTEXT_MB + 2 * path.stat().st_size / 2**20
    if free_mb is not None and free_mb < needed_mb:
        raise InputError(
            f"measuring '{variant.name}' needs {needed_mb:.0f} MB on {device.name} beside the "
            f"loaded models, and {free_mb:.0f} MB are free; lower the node's memory_mb"
        )


def _record(conditions: dict[str, object]) -> Path:
    digest = hashlib.sha256(json.dumps(conditions).encode()).hexdigest()
    return home() / "profiles" / f"{digest[:32]}.json"


def _recall(record: Path) -> Profile | None:
    try:
        content = json.loads(record.read_bytes())
        if content["version"] == VERSION:
            return TypeAdapter(Profile).validate_python(content["profile"])
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return None


def _conditions(variant: Variant, device: Device) -> dict[str, object]:
    """Return everything that a measurement depends on."""
    spec = variant.framing
    return {
        "version": VERSION,
        "model": variant.key,
        "size": spec.size,
        **({"shapes": shapes_of(spec)} if spec.shaped else {}),
        "processor": _processor(),
        "gpu": None if device.is_cpu else _accelerator(device),
        "threads": device.threads,
        "side_by_side": device.side_by_side,
        "runtime": _runtime_version(),
    }


def _accelerator(device: Device) -> list[object]:
    return [device.name, device.hardware, device.budget_mb, *device.accelerator.tunings]


def _processor() -> str:
    """Return the processor's name and its instruction sets.

    The name is not enough, because virtual machines give many processors the same name.
    """
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    keys = ("model", "cpu family", "flags", "Features", "CPU part")
    facts = [line.partition(":")[2].strip() for line in lines if line.startswith(keys)]
    return " ".join([platform.machine(), *facts])


def _runtime_version() -> str:
    for package in ("onnxruntime-gpu", "onnxruntime"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return f"{package} {metadata.version(package)}"
    return "unknown"
