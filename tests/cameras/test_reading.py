"""Frames and their times, from recordings and playlists as other programs write them."""

import threading
from itertools import islice
from time import monotonic

import numpy as np
import pytest
from PIL import Image

from infida.cameras.frames import Scaler
from infida.cameras.live import live_frames
from infida.cameras.opening import NoVideo, open_video
from infida.cameras.recorded import recorded_frames
from infida.cameras.sources import Source
from tests.cameras.parts import WebCamera, write_video

NOISE = np.random.default_rng(0).integers(0, 256, (48, 400, 3), np.uint8)
MOVING = [Image.fromarray(NOISE[:, n : n + 64]) for n in range(100)]


def frames_of(address):
    source = Source("clip", str(address), None, 5)
    return [*recorded_frames(source, open_video(source))]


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
        video = open_video(Source("cam", f"{server.url}/live.m3u8", None, 5))
        frames = live_frames(video, 5, monotonic(), 0, threading.Event())
        numbers = [frame.number for frame in islice(frames, 5)]
        frames.close()
    assert video.live and numbers == sorted({*numbers}) and numbers[-1] < 50


def test_a_title_that_is_not_utf_8_does_not_matter(tmp_path):
    path = write_video(tmp_path / "a.mkv", MOVING[:10])
    stored = path.read_bytes()
    assert b"Lavf" in stored
    path.write_bytes(stored.replace(b"Lavf", b"\xe9\xff\xfe\xe9"))
    assert len(frames_of(path)) == 5
