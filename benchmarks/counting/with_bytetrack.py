"""Reads frames of boxes, and prints ByteTrack's sightings for each of several settings."""

import itertools
import json
import sys

import numpy as np
import supervision
from trackers import ByteTrackTracker

# The library's defaults come first.
SETTINGS = itertools.product((0.7, 0.4, 0.25), (0.6, 0.4, 0.25), (0.1, 0.01), (2, 1))

job, results = json.load(sys.stdin), []
for start, high, overlap, frames in SETTINGS:
    tracker = ByteTrackTracker(
        frame_rate=job["fps"],
        track_activation_threshold=start,
        high_conf_det_threshold=high,
        minimum_iou_threshold=overlap,
        minimum_consecutive_frames=frames,
    )
    results.append(sightings := [])
    for frame in job["frames"]:
        found = frame["detections"]
        tracked = tracker.update(
            supervision.Detections(
                np.reshape([each["box"] for each in found], (-1, 4)).astype(float),
                confidence=np.array([each["score"] for each in found], float),
                class_id=np.zeros(len(found), int),
            )
        )
        pairs = zip(tracked.tracker_id.tolist(), tracked.xyxy.tolist(), strict=True)
        sightings += [(frame["time_s"], number, box) for number, box in pairs if number >= 0]
print(json.dumps(results))
