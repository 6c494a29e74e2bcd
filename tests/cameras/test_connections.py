"""Cameras' transports and certificates."""

from pathlib import Path

import pytest
from PIL import Image

from infida.cameras.video.errors import SourceLost
from tests.cameras.parts import Relay, WebCamera, frames_of, rtsp_server, write_video
from tests.integrations.nginx import certificate
from tests.live import free_base_port

GREY = Image.new("RGB", (64, 48), "grey")
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A camera's own certificate, which does not name its address."""
    return Path(certificate(tmp_path_factory.mktemp("own"), "DNS:camera.example"))


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    return Path(certificate(tmp_path_factory.mktemp("other")))


@pytest.fixture(
    params=["stream", "snapshot.jpg", "a.m3u8", pytest.param("rtsps", marks=slow)], scope="module"
)
def address(request, own, tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    if request.param == "rtsps":
        video = write_video(folder / "a.mp4", [GREY] * 600)
        with rtsp_server(port := free_base_port(), video), Relay(port, own) as relay:
            yield f"rtsps://127.0.0.1:{relay.port}/0"
    else:
        write_video(folder / "a.m3u8", [GREY] * 20)
        with WebCamera(GREY, folder, own) as camera:
            yield f"{camera.url}/{request.param}"


def test_a_camera_with_its_own_certificate_works_with_a_warning(address, capsys):
    name = address.rpartition("/")[2]
    assert len(frames_of(address, 2, fps=50, name=name)) == 2
    warning = f"warning: {name}: its certificate is not trusted (self-signed certificate)"
    assert capsys.readouterr().err.count(warning) == 1


def test_naming_its_certificate_or_any_ends_the_warning(address, own, capsys):
    for setting in own, "any":
        assert len(frames_of(address, 2, fps=50, certificate=setting)) == 2
    assert not capsys.readouterr().err


def test_a_certificate_that_must_be_checked_is_refused_with_the_reason(address, other):
    for setting in other, "verify":
        with pytest.raises(SourceLost, match=r"not trusted \(self-signed certificate\)"):
            frames_of(address, 1, certificate=setting)


def test_the_authorities_of_infida_ca_file_are_trusted(other, monkeypatch, capsys):
    monkeypatch.setenv("INFIDA_CA_FILE", str(other))
    with WebCamera(GREY, certificate=other) as camera:
        for setting in None, "verify":
            assert frames_of(f"{camera.url}/stream", 1, certificate=setting)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("setting", ["any", "own"])
def test_a_playlists_segments_are_found_after_a_redirect(own, tmp_path, setting):
    (tmp_path / "hls").mkdir()
    write_video(tmp_path / "hls/a.m3u8", [GREY] * 20)
    with WebCamera(GREY, tmp_path, own) as camera:
        trusted = own if setting == "own" else setting
        assert len(frames_of(f"{camera.url}/moved/hls/a.m3u8", certificate=trusted)) == 10
    assert "/moved/hls/a0.ts" not in camera.asked


@slow
def test_a_camera_that_offers_only_udp_is_read_unless_tcp_is_set(tmp_path):
    video = write_video(tmp_path / "a.mp4", [GREY] * 600)
    with rtsp_server(port := free_base_port(), video, kind="udp"):
        for transport in None, "udp":
            assert len(frames_of(f"rtsp://127.0.0.1:{port}/0", 2, transport=transport)) == 2
        with pytest.raises(SourceLost, match="offers no RTSP over TCP; remove 'transport'"):
            frames_of(f"rtsp://127.0.0.1:{port}/0", 1, transport="tcp")


@slow
def test_a_stream_whose_video_stops_is_lost_although_its_sound_goes_on(tmp_path):
    video = write_video(tmp_path / "a.mp4", [GREY] * 30)
    with (
        rtsp_server(port := free_base_port(), video, kind="sound"),
        pytest.raises(SourceLost, match="it sends no video"),
    ):
        frames_of(f"rtsp://127.0.0.1:{port}/0")
