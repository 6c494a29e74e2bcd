"""How many frames `infida watch` infers, and how well that agrees with inferring them all."""

import json
import sys

from benchmarks.driving import real_node
from infida.cameras.scene.boxes import overlap
from infida_models.vision.results import Detection
from tests.live import ROOT, infida

CLIPS = ROOT.parent / "shared/data/video"


def agreement(url, clip):
    """The share of frames inferred, and the F1 of boxes with the same label at an IoU of 0.5."""
    runs = [
        infida("watch", "--json", f"--url={url}", *flags, clip, timeout=900)
        for flags in ([], ["--every-frame"])
    ]
    some, every = ([json.loads(line) for line in run.stdout.splitlines()] for run in runs)
    matches = boxes = 0
    for lines in zip(some, every, strict=True):
        ours, right = ([Detection(**found) for found in line["detections"]] for line in lines)
        boxes += len(ours) + len(right)
        for found in ours:
            same = [r for r in right if r.label == found.label and overlap(r.box, found.box) >= 0.5]
            if same:
                right.remove(same[0])
                matches += 1
    return sum(line["inferred"] for line in some) / len(some), 2 * matches / boxes


if __name__ == "__main__":
    with real_node("tiny-416p") as node:
        for clip in sys.argv[1:] or sorted(CLIPS.glob("*.mp4")):
            share, f1 = agreement(node.url("cloud"), clip)
            print(f"{clip}: {share:.0%} inferred, F1 {f1:.3f}", flush=True)
