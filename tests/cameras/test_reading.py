"""Frames and their times, from recordings and playlists as other programs write them."""

import io
import threading
from fractions import Fraction
from itertools import islice

import av
import numpy as np
import pytest
from PIL import Image

from infida.cameras.source import Source
from infida.cameras.video.errors import NoVideo
from infida.cameras.video.frames import Frame, Scaler
from infida.cameras.video.reading import Reader
from infida.cameras.video.web import jpegs_in
from tests.cameras.parts import WebCamera, frames_of, write_video

NOISE = np.random.default_rng(0).integers(0, 256, (48, 400, 3), np.uint8)
MOVING = [Image.fromarray(NOISE[:, n : n + 64]) for n in range(100)]


@pytest.mark.parametrize("suffix", ["avi", "mp4", "mkv", "ts", "flv"])
def test_frames_that_are_stored_out_of_order_keep_their_times(tmp_path, capsys, suffix):
    frames = frames_of(write_video(tmp_path / f"a.{suffix}", MOVING, preset="medium", bf="3"))
    assert [frame.number for frame in frames] == [*range(0, 100, 2)]
    assert [frame.time_s for frame in frames] == pytest.approx(np.arange(50) / 5)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["avi", "mp4", "mkv", "flv"])
def test_a_cut_off_file_is_read_with_a_warning(tmp_path, capsys, suffix):
    muxing = {"movflags": "faststart"} if suffix == "mp4" else None
    path = write_video(tmp_path / f"a.{suffix}", MOVING, muxing=muxing)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert 10 < len(frames_of(path)) < 40
    assert "it is cut off after" in capsys.readouterr().err


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
def test_a_video_is_turned_and_then_mirrored_as_it_asks(tmp_path, degrees, mirrored):
    (stored := Image.new("RGB", (64, 32))).paste("white", (0, 0, 16, 16))
    (frame,) = frames_of(write_video(tmp_path / "a.mp4", [stored], 10, degrees, mirrored))
    expected = np.asarray(stored.rotate(degrees, expand=True))[:, :: -1 if mirrored else 1]
    assert np.array_equal(Scaler().upright(frame, frame.size) > 128, expected > 128)


def test_an_mp4_from_a_server_that_cannot_seek_is_refused_with_the_reason(tmp_path):
    write_video(tmp_path / "a.mp4", [image.resize((640, 480)) for image in MOVING])
    with WebCamera(MOVING[0], tmp_path) as server, pytest.raises(NoVideo, match="download it"):
        frames_of(f"{server.url}/a.mp4")


def test_a_live_playlist_gives_frames_from_all_over_a_segment(tmp_path):
    muxing = {"hls_time": "5", "hls_flags": "omit_endlist"}
    write_video(tmp_path / "live.m3u8", MOVING, muxing=muxing)
    with WebCamera(MOVING[0], tmp_path) as server:
        frames = frames_of(f"{server.url}/live.m3u8", 5)
    numbers = [frame.number for frame in frames]
    assert frames[0].live and numbers == sorted({*numbers}) and numbers[-1] < 50


def test_a_title_that_is_not_utf_8_does_not_matter(tmp_path):
    path = write_video(tmp_path / "a.mkv", MOVING[:10])
    stored = path.read_bytes()
    assert b"Lavf" in stored
    path.write_bytes(stored.replace(b"Lavf", b"\xe9\xff\xfe\xe9"))
    assert len(frames_of(path)) == 5


def test_stray_time_stamps_do_not_move_the_clock(data):
    frames = frames_of(data / "traps/stray-timestamps.ts")
    assert [frame.time_s for frame in frames] == pytest.approx(np.arange(20) / 5)


@pytest.mark.parametrize(
    ("suffix", "jumps", "end_s"),
    [("ts", range(15, 20), 3.8), ("ts", range(15, 40), 3.8), ("mkv", range(15, 40), 603.8)],
    ids=["a run of stray stamps", "a broadcast's jump", "a real pause"],
)
def test_a_jump_in_time_is_a_pause_only_where_a_player_would_wait(tmp_path, suffix, jumps, end_s):
    path = tmp_path / f"b.{suffix}"
    with av.open(write_video(tmp_path / "a.mkv", MOVING[:40])) as old, av.open(path, "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0])
        for number, packet in enumerate(islice(old.demux(), 40)):
            packet.stream = stream
            packet.pts += 600_000 * (number in jumps)
            packet.dts = 100 * number
            new.mux(packet)
    assert frames_of(path)[-1].time_s == pytest.approx(end_s)


@pytest.mark.parametrize(
    ("squeeze", "degrees", "ratio", "shown"),
    [
        (2, 0, None, (128, 48)),
        (Fraction(1, 2), 0, None, (64, 96)),
        (2, 90, None, (48, 128)),
        (1, 0, 2, (96, 48)),
        (2, 0, 4 / 3, (64, 48)),
    ],
)
def test_a_frame_has_the_proportions_that_a_player_gives(tmp_path, squeeze, degrees, ratio, shown):
    path = write_video(tmp_path / "a.mp4", MOVING[:1], rotation=degrees, squeeze=squeeze)
    (frame,) = frames_of(path, aspect_ratio=ratio)
    assert frame.shown_size == shown and sorted(frame.size) == [48, 64]


def picture_of(planes, **tags):
    picture = av.VideoFrame.from_ndarray(
        np.tile(np.uint8(planes)[:, None, None], (16, 16)), "yuv444p"
    )
    for name, value in tags.items():
        setattr(picture, name, value)
    return Frame(picture, 0, 0, 0, False)


def test_ycgco_gives_its_colours():
    frame = picture_of([110, 118, 208], colorspace=8, color_range=2)
    for _ in range(2):
        assert Scaler().upright(frame, (8, 8))[4, 4].tolist() == [200, 100, 40]


@pytest.mark.parametrize("tag", ["colorspace", "color_trc", "color_primaries"])
def test_no_tag_for_colours_stops_a_frame(tag):
    for value in range(1, 19):
        frame = picture_of([128] * 3, **{tag: value})
        for scaler in Scaler(), Scaler("gray"):
            assert scaler.upright(frame, (8, 8)).mean() == pytest.approx(129, abs=3)


def test_a_crop_is_taken_from_the_upright_frame(tmp_path):
    (stored := Image.new("RGB", (64, 32))).paste("white", (0, 0, 16, 16))
    (frame,) = frames_of(write_video(tmp_path / "a.mp4", [stored], rotation=90))
    part = Scaler().upright(frame, (16, 32), (0, 0.5, 0.5, 1))
    assert part[:14].max() < 30 and part[18:].min() > 225
    # Enlarging the whole frame for this one would take gigabytes.
    assert Scaler().upright(frame, (2000, 2000), (0, 0.98, 0.02, 1)).min() > 225


@pytest.mark.parametrize("piece", [1, 7, 100_000])
def test_jpegs_are_found_by_their_markers_in_pieces_of_any_size(piece):
    MOVING[0].resize((8, 8)).save(preview := io.BytesIO(), "JPEG")
    jpegs = []
    for options in {"comment": preview.getvalue()}, {"progressive": True}, {}, {}:
        MOVING[len(jpegs)].save(buffer := io.BytesIO(), "JPEG", **options)
        jpegs.append(buffer.getvalue())
    jpegs[2] = jpegs[2][:-2]
    sent = b"--x\r\n\r\n" + jpegs[0] + b"\r\n--x\r\n\r\n" + b"".join(jpegs[1:])
    assert [*jpegs_in(sent[n : n + piece] for n in range(0, len(sent), piece))] == jpegs


@pytest.mark.parametrize(
    ("framing", "head"),
    [
        (b"%b\r\n--frame\r\n", b"Content-Type: image/jpeg\r\n\r\n"),
        (b"--frame\r\n%b\r\n", b"Content-Type: image/jpg\r\nContent-Length: 5\r\n\r\n"),
        (b"--frame\r\n%b\r\n", b"\r\n"),
        (b"%b", b""),
    ],
    ids=["no first boundary", "a wrong type and length", "no type", "bare JPEGs"],
)
def test_mjpeg_of_careless_cameras_is_read_as_one_stream(framing, head):
    with WebCamera(MOVING[0]) as camera:
        camera.framing, camera.part = framing, head + camera.part.partition(b"\r\n\r\n")[2]
        frames = frames_of(f"{camera.url}/stream", 4, fps=100)
    assert [frame.size for frame in frames] == [(64, 48)] * 4 and camera.asked == ["/stream"]


def test_a_snapshot_is_asked_for_once_a_frame():
    with WebCamera(MOVING[0]) as camera:
        frames = frames_of(f"{camera.url}/snapshot.jpg", 6, fps=100)
    assert [frame.number for frame in frames] == [*range(6)] and len(camera.asked) <= 7


def test_only_one_rendition_of_a_playlist_is_downloaded(tmp_path):
    for name in "ab":
        write_video(
            tmp_path / f"{name}.m3u8", MOVING, muxing={"hls_time": "1", "hls_list_size": "0"}
        )
    renditions = (f"#EXT-X-STREAM-INF:BANDWIDTH=1000\n{name}.m3u8\n" for name in "ab")
    (tmp_path / "all.m3u8").write_text("#EXTM3U\n" + "".join(renditions))
    with WebCamera(MOVING[0], tmp_path) as server:
        assert len(frames_of(f"{server.url}/all.m3u8")) == 50
    assert "/a9.ts" in server.asked and "/b3.ts" not in server.asked


@pytest.mark.slow
def test_a_long_segment_that_comes_late_is_waited_for(tmp_path):
    path = tmp_path / "live.m3u8"
    write_video(path, MOVING, fps=5, muxing={"hls_time": "10", "hls_flags": "omit_endlist"})
    whole = path.read_text()
    path.write_text(whole[: whole.rindex("#EXTINF")])
    with WebCamera(MOVING[0], tmp_path) as server:
        (late := threading.Timer(16, path.write_text, [whole])).start()
        frames = Reader(Source("cam", f"{server.url}/live.m3u8", None, 5)).frames(threading.Event())
        assert any(frame.number > 55 for frame in frames)
        frames.close()
        late.join()
    assert server.asked.count("/live0.ts") == server.asked.count("/live1.ts") == 1
