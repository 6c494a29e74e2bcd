"""The released commits, and their source as it was."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.live import ROOT

HERE = Path(__file__).parent
# Each release has a folder here, named after its commit.
RELEASES = sorted(path.parent.name for path in HERE.glob("*/surface.txt"))
_SOURCES = ("services", "models", "loadgen")


def environment_for(commit, folder):
    """Variables that make `python -m infida` run the source of `commit`."""
    archive = subprocess.run(["git", "archive", commit, *_SOURCES], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history does not have commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extraction_filter = lambda member, path: member
        tar.extractall(folder)
    variables = {
        "PYTHONPATH": os.pathsep.join(str(folder / name) for name in _SOURCES),
        "ORT_DISABLE_TELEMETRY": "1",
    }
    command = [sys.executable, "-c", "import infida; print(infida.__file__)"]
    assert str(folder) in subprocess.check_output(command, env=os.environ | variables, text=True)
    return variables
