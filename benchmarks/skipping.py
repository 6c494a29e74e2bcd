"""How many frames `infida watch` infers, how well that agrees with inferring all, and its counts.

Without arguments: the test clips, and made-up ones. Those are still photos with a sensor's noise,
through which the people of a test clip walk. The even-numbered ones were used for tuning.
"""

import json
import sys
import tempfile
from collections import Counter
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np
from PIL import Image

from benchmarks.driving import alone, nodes
from infida.cameras.scene.boxes import overlap
from infida_models.vision.results import Detection
from tests.cameras.parts import write_video
from tests.live import ROOT, infida, real_pair

CLIPS = ROOT.parent / "shared/data/video"
PEOPLE, CARS = "one-by-one-person-detection.mp4", "car-detection.mp4"
SHAPES = {
    PEOPLE: {
        "zones": {"exit": [[0.7, 0], [1, 0], [1, 1], [0.7, 1]]},
        "lines": {"door": [[0.8, 0], [0.8, 1]]},
    },
    CARS: {
        "zones": {"road": [[0, 0.4], [1, 0.4], [1, 0.7], [0, 0.7]]},
        "lines": {"middle": [[0, 0.6], [1, 0.6]]},
    },
}
# Model-labelled, from stills of the clips.
TRUE_COUNTS = {PEOPLE: {"exit": 6, "right": 6}, CARS: {"road": 4, "up": 2, "down": 2}}


def tally(events):
    """Visits by zone, and crossings by direction."""
    counted = (event for event in events if event["event_type"] in ("entered", "crossed"))
    return dict(Counter(event.get("zone") or event["direction"] for event in counted))


def agreement(url, clip):
    """The share of frames inferred, the F1, and the counts with and without skipping.

    Two boxes agree if they have the same label and an IoU of 0.5.
    """
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        camera = {"name": "clip", "source": str(clip.resolve()), **SHAPES.get(clip.name, {})}
        print(json.dumps({"cameras": [camera]}), file=file, flush=True)
        runs = [
            infida("watch", "--json", f"--url={url}", *flags, file.name, timeout=900)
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
    counts = [tally(event for line in run for event in line["events"]) for run in (some, every)]
    return sum(line["inferred"] for line in some) / len(some), 2 * matches / max(boxes, 1), counts


def made_up_clips(folder):
    with av.open(str(CLIPS / PEOPLE)) as clip:
        frames = [f.to_ndarray(format="rgb24") for f in islice(clip.decode(video=0), 0, None, 2)]
    photos, empty = sorted((CLIPS.parent / "coco").rglob("*.jpg"))[1::7], frames[2]

    def pictures(number, start):
        chance = np.random.default_rng(number)
        with Image.open(photos[number]) as photo:
            background = np.asarray(photo.convert("RGB").resize((768, 432)))
        for frame in [empty] * 25 + frames[start : start + 105]:
            mask = (cv2.absdiff(frame, empty).max(axis=2) > 45).astype(np.uint8)
            for kind, side in (cv2.MORPH_OPEN, 5), (cv2.MORPH_CLOSE, 21):
                mask = cv2.morphologyEx(mask, kind, np.ones((side, side), np.uint8))
            lit = np.where(mask[..., None], frame, background) * chance.normal(1, 0.004)
            noisy = lit + chance.normal(0, 3, (432, 768, 1))
            yield Image.fromarray(noisy.clip(0, 255).astype(np.uint8))

    for number, start in enumerate((0, 85, 230, 345, 440, 590, 0, 230)):
        path = folder / f"made-up-{number}.mp4"
        yield write_video(path, pictures(number, start), 5, crf="24", preset="veryfast", g="25")


def node_on_one_thread(variant):
    network = alone(real_pair([variant], slot_seconds=2))
    network["nodes"][0]["threads"] = 1
    return nodes(network)


if __name__ == "__main__":
    with node_on_one_thread("tiny-416p") as node, tempfile.TemporaryDirectory() as folder:
        given = [*map(Path, sys.argv[1:])]
        for clip in given or [*sorted(CLIPS.glob("*.mp4")), *made_up_clips(Path(folder))]:
            share, f1, counts = agreement(node.url("cloud"), clip)
            true = TRUE_COUNTS.get(clip.name)
            counted = f"; counted {counts[0]}, in all frames {counts[1]}, of {true}" * bool(true)
            print(f"{clip.name}: {share:.0%} inferred, F1 {f1:.3f}{counted}", flush=True)
