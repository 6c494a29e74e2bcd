"""Crossings of four upright lines in three fixed scenes, against their labelled tracks.

The first row is `infida watch` as a user runs it. The others get the same boxes, from every frame.
ByteTrack's best is the best of 36 settings, chosen for each scene by its labels.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import av
import yaml

from benchmarks.counting import with_infida
from benchmarks.counting.scoring import LINES, Crossing, count_right, crossings_of, labelled
from benchmarks.driving import alone, nodes, own_environment
from benchmarks.scenes import FOLDER
from tests.cameras.test_tracking import row_of_cars, run
from tests.live import infida, real_pair
from tests.releases.checkouts import environment_for

SCENES = "campus-far", "street-near", "square-wide"
HERE = Path(__file__).parent


def watch(cluster, scene, *flags):
    lines = {name: [[x, 0], [x, 1]] for name, x in LINES.items()}
    camera = {"name": scene, "source": str(FOLDER / f"{scene}.mp4"), "lines": lines}
    (file := cluster.folder / "cameras.yaml").write_text(yaml.safe_dump({"cameras": [camera]}))
    result = infida("watch", file, "--json", f"--url={cluster.url('cloud')}", *flags, timeout=600)
    assert result.returncode == 0, result.stderr
    return [*map(json.loads, result.stdout.splitlines())]


def in_process(python, script, job, env):
    command = [python, "-P", HERE / script]
    text = subprocess.check_output(command, input=json.dumps(job), text=True, env=os.environ | env)
    return json.loads(text)


def reports(cluster, scene, fps, release):
    """The labelled crossings, and by tracker those of each of its settings."""
    with av.open(FOLDER / f"{scene}.mp4") as video:
        stream = video.streams.video[0]
        size, rate = (stream.width, stream.height), float(stream.average_rate)
    watched = [
        (line["time_s"], event["line"], event["direction"])
        for line in watch(cluster, scene, f"--fps={fps}")
        for event in line["events"]
        if event["event_type"] == "crossed"
    ]
    frames = watch(cluster, scene, f"--fps={fps}", "--every-frame", "--min-score=0.1")
    job = {"frames": frames, "size": size, "fps": fps, "lines": LINES}
    theirs = in_process(
        own_environment("trackers", "trackers==2.6.*"), "with_bytetrack.py", job, {}
    )
    return labelled(scene, size[0], rate), {
        "infida watch": [watched],
        "same boxes: infida": [with_infida.crossings(job)],
        "same boxes: 0.2.0": [in_process(sys.executable, "with_infida.py", job, release)],
        "same boxes: ByteTrack's defaults": [crossings_of(theirs[0], size[0])],
        "same boxes: ByteTrack's best": [crossings_of(each, size[0]) for each in theirs],
    }


def f1(right, reported, true):
    return 2 * right / (reported + true)


def scored(true, settings):
    """The right, reported and labelled crossings of the setting that is best on this scene."""
    reported = ([Crossing(*each) for each in setting] for setting in settings)
    counts = [(count_right(each, true), len(each), len(true)) for each in reported]
    return max(counts, key=lambda each: f1(*each))


network = alone(real_pair(["tiny-416p"]))
network["tasks"][0]["classes"] = ["person"]
with nodes(network) as cluster, tempfile.TemporaryDirectory() as scratch:
    release = environment_for("6d1e7f3", Path(scratch))
    for fps in 5, 2:
        results = [reports(cluster, scene, fps, release) for scene in SCENES]
        print(f"\nF1 at {fps} frames a second, on {', '.join(SCENES)} and all three")
        for tracker in results[0][1]:
            counts = [scored(true, by_tracker[tracker]) for true, by_tracker in results]
            right, reported, true = total = [*map(sum, zip(*counts, strict=True))]
            figures = "  ".join(f"{f1(*each):.3f}" for each in [*counts, total])
            print(f"  {tracker:32} {figures}  ({right} right of {true}, {reported} reported)")
for gap in 1.2, 2, 3.5:
    count = sum(event.event_type == "crossed" for _, event in run(row_of_cars(10, 1.5, gap)))
    print(f"Ten made-up cars at 1.5 lengths a frame, one every {gap} lengths: {count} crossings")
