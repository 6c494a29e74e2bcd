"""Reads frames of boxes, and prints the crossings. It also runs on an earlier release."""

import json
import sys

from infida.cameras.scene.objects import Objects
from infida.cameras.scene.shapes import Layout
from infida.cameras.scene.tracking import FOLLOWED_SCORE
from infida_models.vision.results import Detection


def crossings(job):
    lines = {name: ((x, 0), (x, 1)) for name, x in job["lines"].items()}
    objects, events = Objects(Layout(lines=lines), 0.4), []
    for frame in job["frames"]:
        found = [Detection(d["label"], d["score"], tuple(d["box"])) for d in frame["detections"]]
        found = [each for each in found if each.score >= FOLLOWED_SCORE]
        time_s = frame["time_s"]
        events += [(time_s, each) for each in objects.update(found, tuple(job["size"]), time_s)]
    events += [(time_s, each) for each in objects.settle()]
    return [(time_s, each.line, each.direction) for time_s, each in events if each.line]


if __name__ == "__main__":
    print(json.dumps(crossings(json.load(sys.stdin))))
