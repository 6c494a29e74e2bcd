"""`infida watch` on recordings, with a real node."""

import http.server
import io
import itertools
import json
import os
import pty
import subprocess
import sys
import threading

import av
import numpy as np
import pytest
from PIL import Image

from benchmarks.skipping import PEOPLE, SHAPES, TRUE_COUNTS, agreement, tally
from tests.cameras.parts import WebCamera, write_video
from tests.live import free_base_port, infida
from tests.proxy import proxy

pytestmark = pytest.mark.slow


def watched(*arguments):
    result = infida("watch", "--json", *arguments)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.fixture(scope="module")
def visit(tmp_path_factory, dog):
    """Nine seconds at ten frames a second, with the dog's photo from the second to the third."""
    images = [dog if 10 <= n < 30 else Image.new("RGB", dog.size, "grey") for n in range(90)]
    return write_video(tmp_path_factory.mktemp("video") / "visit.mp4", images)


def test_a_file_gives_a_line_for_each_picked_frame_and_two_events(node, visit, tmp_path):
    lines = watched(visit, node.flag, "--task=dogs", "--draw", out := tmp_path / "out.mp4")
    assert [(line["frame"], line["time_s"]) for line in lines] == [
        (n, n / 10) for n in range(0, 90, 2)
    ]
    assert [bool(line["detections"]) for line in lines] == [10 <= n < 30 for n in range(0, 90, 2)]
    assert sum(line["inferred"] for line in lines) < 8
    events = [(line["time_s"], e["event_type"]) for line in lines for e in line["events"]]
    assert events == [(1.2, "appeared"), (5, "left")]
    assert {(line["source"], line["node"], line["variant"]) for line in lines} == {
        ("visit.mp4", "cloud", "tiny-416p")
    }
    with av.open(str(out)) as drawn, av.open(str(visit)) as original:
        frames = list(drawn.decode(video=0))
        assert [frame.time for frame in frames] == pytest.approx(np.arange(45) / 5, abs=0.01)
        pair = frames[7], list(original.decode(video=0))[14]
        added = np.subtract(*(frame.to_ndarray(format="rgb24") for frame in pair), dtype=int)
    left, top, right, bottom = map(round, lines[7]["detections"][0]["box"])
    assert abs(added[top:bottom, left + 1]).mean() > 5 * abs(added[:, right + 50]).mean()


def test_a_sideways_video_is_sent_small_and_through_refusals_with_no_frame_lost(
    node, dog, tmp_path
):
    stored = dog.resize((1536, 1152)).transpose(Image.Transpose.ROTATE_90)
    video = write_video(tmp_path / "phone.mp4", [stored] * 6, fps=5, rotation=-90)
    sizes, port = [], free_base_port()

    def tamper(request, body):
        if not request.path.startswith("/infer"):
            return body
        sizes.append(Image.open(io.BytesIO(request.body)).size)
        return body if len(sizes) % 3 == 0 else None

    with proxy(port, node.port("cloud"), tamper):
        lines = watched(video, f"--url=127.0.0.1:{port}", "--every-frame", "--task=dogs")
    assert [line["frame"] for line in lines] == [*range(6)] and sizes == [(416, 416)] * 18
    assert lines[5]["detections"][0]["box"] == pytest.approx([274, 410, 638, 1082], abs=40)


@pytest.mark.parametrize("muxing", [{}, {"live": "1"}], ids=["with a length", "without"])
def test_a_recording_on_a_web_server_is_read_like_a_file(node, dog, tmp_path, muxing):
    write_video(tmp_path / "clip.mkv", [dog] * 20, muxing=muxing)
    with WebCamera(dog, tmp_path) as server:
        lines = watched(f"{server.url}/clip.mkv", node.flag, "--fps=10")
    assert [line["frame"] for line in lines] == [*range(20)]


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv", "out.avi"])
def test_drawing_onto_a_full_disk_is_one_clear_error(node, visit, tmp_path, name):
    (out := tmp_path / name).symlink_to("/dev/full")
    result = infida("watch", node.flag, visit, "--draw", out)
    assert result.returncode == 2 and "drew" not in result.stderr
    assert result.stderr.count("error") == result.stderr.count("No space left") == 1


def test_files_that_are_no_videos_are_named_and_the_others_go_on(node, visit, tmp_path):
    bad = {"notes.txt": b"hello\n" * 500, "empty.mp4": b"", "cut.mp4": visit.read_bytes()[:9000]}
    for name, content in bad.items():
        (tmp_path / name).write_bytes(content)
    result = infida("watch", node.flag, "--task=dogs", visit, *(tmp_path / name for name in bad))
    assert result.returncode == 2 and "Traceback" not in result.stderr
    assert all(f"error: {name}: it " in result.stderr for name in bad)
    assert result.stdout == "visit.mp4  00:01.2  dog #1 appeared\nvisit.mp4  00:05.0  dog #1 left\n"


def test_bad_usage_is_refused_before_anything_is_written(node, visit):
    for flags, problem in [
        ([node.flag, "--task=dog"], "did you mean 'dogs'"),
        ([node.flag, "--draw", visit], "over an input"),
        (["--url=127.0.0.1:1"], "no node answers"),
    ]:
        result = infida("watch", visit, *flags)
        assert result.returncode == 2 and problem in result.stderr


def test_a_terminal_gets_a_progress_bar_and_standard_output_stays_json(node, visit):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "infida", "watch", "--json", "--every-frame", node.flag, visit]
    environment, shown = os.environ | {"TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as run:
        os.close(theirs)
        with pytest.raises(OSError), open(ours, "rb", 0) as terminal:  # noqa: PTH123
            while True:
                shown += terminal.read(4096)
        assert len([json.loads(line) for line in run.stdout]) == 45
    assert b" of 9 s" in shown and b"45 frames, 45 inferred" in shown


@pytest.mark.timeout(600)
@pytest.mark.untimed
@pytest.mark.parametrize("clip", ["car-detection.mp4", "one-by-one-person-detection.mp4"])
def test_under_half_the_frames_give_nearly_the_same_detections_and_exact_counts(node, data, clip):
    share, f1, counts = agreement(node.url("cloud"), data / "video" / clip)
    assert share <= 0.45 and f1 >= 0.94 and counts == [TRUE_COUNTS[clip]] * 2


@pytest.mark.untimed
def test_people_keep_their_tracks_when_two_models_answer_in_turn(node, data, tmp_path):
    camera = {"name": "door", "source": str(data / "video" / PEOPLE), **SHAPES[PEOPLE]}
    (file := tmp_path / "cameras.yaml").write_text(json.dumps({"cameras": [camera]}))
    tasks = itertools.cycle(["objects", "small"])

    class InTurn(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            asked = node.infer("cloud", body, task=next(tasks), min_score=0.25) if body else None
            self.wfile.write(
                b"HTTP/1.0 200 OK\r\n\r\n" + (asked or node.get("cloud", self.path)).content
            )

        do_POST = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), InTurn) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        lines = watched(file, f"--url=127.0.0.1:{server.server_port}")
        server.shutdown()
    assert {line["variant"] for line in lines} == {"tiny-416p", "tiny-288p"}
    events = [event for line in lines for event in line["events"] if event["label"] == "person"]
    assert tally(events) == TRUE_COUNTS[PEOPLE] and len({event["id"] for event in events}) == 6
