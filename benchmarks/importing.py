"""Time and peak memory of `infida models import` on full YOLOv4 at 608, with seeded weights."""

import json
import resource
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from infida_models.darknet.architectures import ARCHITECTURES
from infida_models.releases import FULL

HEADER = struct.pack("<3iq", 0, 2, 5, 0)


def write_weights(path: Path) -> None:
    """Small positive values, which are valid as weights and as variances alike."""
    random, left = np.random.default_rng(0), (FULL.size - len(HEADER)) // 4
    with path.open("wb") as file:
        file.write(HEADER)
        # In pieces, because a child's peak memory starts from its parent's.
        for start in range(0, left, 2**20):
            file.write((random.random(min(2**20, left - start), np.float32) / 1000).tobytes())


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "full.cfg").write_text(ARCHITECTURES[FULL.name]())
        write_weights(Path(folder, "full.weights"))
        command = "models import full.cfg full.weights --labels coco --size 608 --accuracy 65.7"
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "infida", *command.split()],
            cwd=folder,
            stdout=sys.stderr,
            check=True,
        )
        seconds = time.perf_counter() - start
    unit = 2**20 if sys.platform == "darwin" else 2**10
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / unit
    print(json.dumps({"seconds": round(seconds, 1), "peak_mb": round(peak_mb)}))


if __name__ == "__main__":
    main()
