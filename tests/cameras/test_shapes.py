"""`infida watch` with zones, lines, ignored areas and snapshots, on recordings."""

import io
import json
import uuid
from datetime import UTC, datetime

import av
import numpy as np
import pytest
import yaml
from PIL import Image

from tests.cameras.blocks import FLOOR, picture
from tests.cameras.parts import write_video
from tests.live import free_base_port, infida
from tests.proxy import proxy

pytestmark = pytest.mark.slow

SHAPES = {
    "zones": {"till": [[0.7, 0], [1, 0], [1, 1], [0.7, 1]]},
    "lines": {"middle": [[0.5, 0], [0.5, 1]]},
}
WALK = [None] * 3 + [*range(40, 320, 20), *[314, 326] * 10, *range(320, 560, 20), *[560] * 40]
WALK += [*range(560, 40, -20), *[None] * 15]
STORY = ["appeared", "crossed right", "entered till", "exited till", "crossed left", "left"]
both_ways = pytest.mark.parametrize("flags", [[], ["--every-frame"]], ids=["skipping", "all"])


def cameras_file(folder, images, name="door", squeeze=1, **keys):
    write_video(folder / "walk.mp4", images, fps=5, squeeze=squeeze)
    camera = {"name": name, "source": "walk.mp4", **keys}
    (file := folder / "cameras.yaml").write_text(yaml.safe_dump({"cameras": [camera]}))
    return file


def watched(*arguments):
    result = infida("watch", "--json", *arguments)
    assert result.returncode == 0, result.stderr
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    return lines, [event for line in lines for event in line["events"]]


def story(events):
    return [f"{e['event_type']} {e.get('zone', e.get('direction', ''))}".strip() for e in events]


@both_ways
def test_a_walk_is_counted_exactly(blocks, tmp_path, flags):
    began = datetime.now(UTC)
    lines, events = watched(
        cameras_file(tmp_path, map(picture, WALK), **SHAPES), blocks.flag, *flags
    )
    assert story(events) == STORY and events[3]["duration_s"] == pytest.approx(10.4, abs=0.3)
    assert lines[70]["zones"] == {"till": {"person": 1}} and lines[-1]["zones"] == {"till": {}}
    assert lines[-1]["lines"] == {"middle": {"left": 1, "right": 1}}
    assert len({uuid.UUID(event["event_id"]) for event in events}) == 6
    assert all(began < datetime.fromisoformat(e["time"]) < datetime.now(UTC) for e in events)


def test_events_in_words_the_totals_and_the_drawing(blocks, tmp_path):
    file = cameras_file(tmp_path, map(picture, WALK), **SHAPES)
    result = infida("watch", file, blocks.flag, "--draw", out := tmp_path / "out.mp4")
    assert "person #1 crossed middle, going right\n" in result.stdout
    assert "person #1 exited till after 10." in result.stdout
    assert "till: 0 inside, 1 entered\n  middle: 1 left, 1 right\n" in result.stderr
    with av.open(str(out)) as drawn:
        first, *_, last = (frame.to_ndarray(format="rgb24") for frame in drawn.decode(video=0))
    line, edge = (first[300, x - 2 : x + 2].astype(int) for x in (320, 448))
    assert (line[:, 0] - line[:, 2]).max() > 60 < (edge[:, 2] - edge[:, 0]).max()
    # Only the line's counts differ.
    rows = np.flatnonzero((np.abs(first.astype(int) - last) > 80).any(axis=(1, 2)))
    assert rows.size and rows.min() > 60 and rows.max() < 85


def test_someone_on_the_line_when_the_recording_ends_is_counted(blocks, tmp_path):
    file = cameras_file(tmp_path, map(picture, [*range(200, 320, 20), *[326, 314] * 8]), **SHAPES)
    assert story(watched(file, blocks.flag)[1]) == ["appeared", "crossed right"]


@both_ways
@pytest.mark.parametrize("who", ["a slow unknown thing", "a person who stops"])
def test_a_hidden_car_stays_and_one_that_is_gone_leaves(blocks, tmp_path, flags, who):
    if who == "a person who stops":
        passing = [picture(x, 540) for x in (*range(400, 540, 20), *[540] * 40, 570, 600, 630)]
    else:
        passing = [
            picture(None, 540, x) for x in (*range(400, 520, 20), *range(520, 560), 600, 700)
        ]
    images = [picture(None, 540)] * 10 + passing + [picture(None, 540)] * 20 + [FLOOR] * 15
    lines, events = watched(cameras_file(tmp_path, images, **SHAPES), blocks.flag, *flags)
    of_the_car = [event for event in events if event["label"] == "car"]
    assert story(of_the_car) == ["appeared", "entered till", "exited till", "left"]
    assert any(of_the_car[-1] in line["events"] for line in lines[-6:])


def test_an_ignored_area_gives_no_detection_and_starts_no_inference(blocks, tmp_path):
    images = map(picture, [*range(40, 280, 10), *range(280, 40, -10)])
    file = cameras_file(tmp_path, images, ignore=[[[0, 0], [0.5, 0], [0.5, 1], [0, 1]]])
    lines, events = watched(file, blocks.flag)
    assert not events and not any(line["detections"] for line in lines)
    assert [line["time_s"] for line in lines if line["inferred"]] == [0, 3, 6, 9]


def test_a_crop_finds_what_is_too_small_in_the_whole_frame_and_watches_nothing_else(
    blocks, tmp_path
):
    def with_dot(x):
        (image := picture(x).resize((1920, 1080))).paste("red", (1502, 500, 1508, 530))
        return image

    images = [with_dot(x) for x in range(40, 240, 10)]
    zones = {"gate": [[0.76, 0.46], [0.8, 0.46], [0.8, 0.52], [0.76, 0.52]]}
    assert "entered gate" not in story(
        watched(cameras_file(tmp_path, images, zones=zones), blocks.flag)[1]
    )
    lines, events = watched(cameras_file(tmp_path, images, zones=zones, crop=True), blocks.flag)
    assert story(events) == ["appeared", "entered gate", "exited gate"]
    assert events[0]["box"] == pytest.approx([1502, 500, 1508, 530], abs=3)
    assert sum(line["inferred"] for line in lines) == 3


@pytest.mark.parametrize("keys", [{"squeeze": 2}, {"aspect_ratio": "16:9"}], ids=["stated", "set"])
def test_a_squeezed_video_is_sent_and_drawn_in_its_true_proportions(blocks, tmp_path, keys):
    file = cameras_file(tmp_path, [picture(320).resize((320, 360))] * 3, **keys)
    sizes, port = set(), free_base_port()

    def note_size(request, body):
        if request.path.startswith("/infer"):
            sizes.add(Image.open(io.BytesIO(request.body)).size)
        return body

    with proxy(port, blocks.port("cloud"), note_size):
        _, events = watched(file, f"--url=127.0.0.1:{port}", "--draw", out := tmp_path / "out.mp4")
    assert sizes == {(160, 90)} and events[0]["box"] == pytest.approx([147, 150, 173, 300], abs=5)
    with av.open(str(out)) as drawn:
        frame = next(drawn.decode(video=0))
    assert (frame.width, frame.height) == (640, 360)


def test_each_event_has_a_snapshot_of_its_object_whatever_the_camera_is_called(blocks, tmp_path):
    file = cameras_file(tmp_path, map(picture, WALK), "../../a/\\b", **SHAPES)
    _, events = watched(file, blocks.flag, "--snapshots", folder := tmp_path / "x/y/shots")
    assert {*tmp_path.rglob("*.jpg")} == {folder / event["snapshot"] for event in events}
    assert len(events) == 6
    for event in events:
        left, top, right, bottom = event["box"]
        with Image.open(folder / event["snapshot"]) as image:
            inside = image.getpixel(((left + right) / 2, bottom - 20))
            outline = image.getpixel((left + 1, (top + bottom) / 2 + 30))
        assert inside[0] > 200 and inside[1] < 60 and outline[1] > 150


def test_the_oldest_snapshots_make_room_and_other_files_stay(blocks, tmp_path):
    file, folder = cameras_file(tmp_path, map(picture, WALK), **SHAPES), tmp_path / "shots"
    folder.mkdir()
    (mine := folder / "1999-holiday.jpg").write_bytes(bytes(200_000))
    for _ in range(2):
        _, events = watched(file, blocks.flag, "--snapshots", folder, "--snapshots-mb=0.1")
        kept = {path.name: path.stat().st_size for path in folder.iterdir() if path != mine}
        assert 0 < len(kept) < 6 and sum(kept.values()) <= 100_000 and mine.exists()
        assert {*kept} == {event["snapshot"] for event in events[-len(kept) :]}


def test_a_still_shows_the_grid_and_the_shapes_and_needs_no_node(tmp_path):
    file = cameras_file(tmp_path, [Image.new("RGB", (640, 360), "grey")], **SHAPES)
    result = infida("watch", file, "--url=127.0.0.1:1", "--still", out := tmp_path / "a.png")
    assert result.returncode == 0, result.stderr
    with Image.open(out) as still:
        row = np.asarray(still)[500].astype(int)
    assert {*(np.flatnonzero(row[:700].min(axis=1) > 180) + 5) // 10} == {16, 32, 48, 64}
    assert row[800].tolist() == [255, 220, 0] and row[1120].tolist() == [0, 230, 255]
