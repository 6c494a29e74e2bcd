"""Running Optimum's exporter in its own Python environment, so that ours needs no PyTorch."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from infida_base.errors import InputError
from infida_base.files import home, locked
from infida_base.progress import note
from infida_models.authoring.hub.repository import CONFIG, Repository

SIZE = "about 5.8 GB"
_PACKAGES = ("optimum-onnx[onnxruntime]>=0.1,<0.2", "timm>=1.0.20")
_SCRIPT = Path(__file__).with_name("export_script.py")


def export(repository: Repository, task: str, target: Path) -> Path:
    """Export the model into the folder `target`, and return the ONNX file.

    `task` is Optimum's name for the model's task, or `timm` for a timm model.
    """
    for name in (CONFIG, *_weights(repository)):
        repository.file(name)
    python = _environment()
    note(f"Exporting {repository.source} to ONNX")
    # The exporter gets no network, and PyTorch reads nothing but tensors from a checkpoint.
    closed = {"HF_HUB_OFFLINE": "1", "TORCH_FORCE_WEIGHTS_ONLY_LOAD": "1"}
    _run("the export", [python, "-I", _SCRIPT, task, repository.folder.absolute(), target], closed)
    return target / "model.onnx"


def _weights(repository: Repository) -> list[str]:
    for start, ending in (("model", ".safetensors"), ("pytorch_model", ".bin")):
        found = [name for name in repository.names if name.startswith(start) and ending in name]
        if found:
            return found
    raise InputError("it has no model.safetensors or pytorch_model.bin to export")


def _environment() -> Path:
    folder = home() / "exporter"
    python = folder / "bin" / "python"
    record = folder / "installed.txt"
    with locked(home() / "locks" / "exporter.lock"):
        if python.exists() and record.exists() and record.read_text() == repr(_PACKAGES):
            return python
        note(f"Installing the exporter, {SIZE} with PyTorch, into {folder}; delete it at any time")
        shutil.rmtree(folder, ignore_errors=True)
        what = "installing the exporter"
        if uv := shutil.which("uv", path=Path(sys.executable).parent) or shutil.which("uv"):
            # uv then trusts the system's certificates, as pip does.
            trusting = {"UV_SYSTEM_CERTS": "1"}
            _run(what, [uv, "venv", "--python", sys.executable, folder], trusting)
            _run(what, [uv, "pip", "install", "--python", python, *_PACKAGES], trusting)
        else:
            _run(what, [sys.executable, "-m", "venv", folder], {})
            _run(what, [python, "-m", "pip", "install", *_PACKAGES], {})
        record.write_text(repr(_PACKAGES))
    return python


def _run(what: str, command: list[str | Path], variables: dict[str, str]) -> None:
    done = subprocess.run(
        command,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        reason = "\n".join(done.stderr.strip().splitlines()[-4:])
        raise InputError(f"{what} failed with status {done.returncode}:\n{reason}")
