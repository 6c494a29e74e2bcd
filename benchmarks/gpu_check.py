"""The GPU tests and benchmarks on one accelerator, as a report that a user can send us.

`make gpu-check` runs this. A part that fails is reported, and the others go on.
"""

import getpass
import os
import re
import socket
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import batches
from infida_base.errors import InputError
from infida_base.isolation import isolated
from infida_models.darknet.device_test_model import write_test_model
from infida_models.profiling.profiles import MAX_BATCH, measure
from infida_models.runtime.devices import open_device
from infida_models.storage.store import ModelStore
from tests import weights
from tests.gpus import detector_for, network_for
from tests.live import ROOT

REPORT = ROOT / "gpu-report.txt"


def output_of(*arguments, **variables):
    """Yield what a Python command prints. Raises RuntimeError if it fails."""
    result = subprocess.run(
        [sys.executable, "-m", *arguments],
        cwd=ROOT,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    yield from result.stdout.splitlines()
    if result.returncode:
        raise RuntimeError(f"{arguments[0]} ended with status {result.returncode}")


def devices(device):
    """What `infida doctor` finds"""
    yield from output_of("infida", "doctor")


def tests(device):
    """The GPU tests"""
    flags = "-m", "gpu", "-q", "-rA", "--tb=short", "--show-capture=no", "--timeout=1800"
    yield from output_of("pytest", *flags, GPU_DEVICE=device.name)


def tunings(device):
    """Each tuning's time for one batch, together with those kept before it"""
    with tempfile.TemporaryDirectory() as folder:
        variants = [detector_for(device, precision) for precision in ("float", "fp16")]
        real = [(variant, ModelStore().ensure(variant)) for variant in variants]
        for variant, path in [write_test_model(Path(folder)), *real]:
            model = variant, path, device
            try:
                plain = isolated("infida_models.profiling.measurement:probe", *model, MAX_BATCH)
            except InputError as error:
                # A node does without such a variant, so this alone is no failure.
                yield f"{variant.name} cannot run: {error}"
                continue
            best, attempts = isolated("infida_models.profiling.tuning:tuned", *model, plain)
            yield (
                f"{variant.name}: batch {best.batch}, {best.capacity_rps:,.1f} rps, "
                f"{best.memory_mb:g} MB, loads in {best.load_ms:,.0f} ms"
            )
            for each in attempts:
                result = each.problem or f"{each.batch_ms:,.2f} ms"
                yield f"  {each.name:<15} {'kept' if each.is_kept else '':<5} {result}"


def busy_models(device):
    """A live node with one, two and six busy copies of YOLOv4-tiny"""
    variant = detector_for(device)
    profile = measure(variant, ModelStore().ensure(variant), device)
    # One generator on the same machine cannot send many more images than this.
    capacity_rps = min(profile.capacity_rps, 5000)
    network, catalog = network_for(device)
    yield from batches.rates(network, device.name, capacity_rps, catalog)


def without_names(text):
    for private, public in ((str(ROOT), "."), (str(Path.home()), "~")):
        text = text.replace(private, public)
    words = {socket.gethostname(): "HOST", getpass.getuser(): "USER"}
    return re.sub(r"[\w.-]+", lambda word: words.get(word[0], word[0]), text)


def main(name):
    try:
        device = open_device(name)
    except InputError as error:
        device, problem = None, error
    weights.provide()
    os.environ["INFIDA_HOME"] = str(weights.HOME)
    lines, failed = [], []

    def say(line):
        lines.append(without_names(line))
        print(lines[-1], flush=True)

    say(f"infida {version('infida')} on {device.description if device else name}")
    if device is None:
        say(f"FAILED: {problem}")
        failed.append("device")
    for part in (devices, tests, tunings, busy_models) if device else (devices,):
        say(f"\n== {part.__doc__}")
        try:
            for line in part(device):
                say(line)
        except (Exception, SystemExit) as error:
            say(f"FAILED: {error}")
            failed.append(part.__name__)
    say(f"\nFailed: {', '.join(failed)}" if failed else "\nAll parts passed.")
    REPORT.write_text("\n".join(lines) + "\n")
    print(f"This report is in {REPORT.name}. It has not been sent anywhere.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main(sys.argv[1])
