from urllib.parse import parse_qs, urlsplit

import pytest

from infida.cameras.addresses import escaped, public_name, slugs, split_login
from infida.cameras.delivery.broker import Broker
from infida.cameras.scene.shapes import Layout
from infida.cameras.source import Source
from infida.cameras.sources import read_sources
from infida_base.errors import InputError


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("rtsp://admin:hunter2@cam:554/live/main", "cam:554/live/main"),
        ("rtsp://admin:hun@te/r#2?@cam/live", "cam/live"),
        ("rtsp://admin:12/hunter2@cam/live", "camera"),
        ("http://cam/video.cgi?user=admin&pwd=hunter2", "cam/video.cgi"),
        ("http://cam/video.cgi?user=admin&pwd=a@hunter2", "camera"),
        ("rtsp://cam/user=admin_password=hunter2_channel=1.sdp", "cam"),
        ("rtsps://[::1]:7441/hunter2hunter2ab", "[::1]:7441"),
        ("rtsp://admin:hunter2", "camera"),
    ],
)
def test_a_cameras_name_holds_no_password(url, name):
    assert public_name(url) == name


def test_signs_in_a_password_are_escaped_once():
    for written in ("p@ss/#", "p%40ss%2F%23"):
        assert escaped(f"RTSP://me:{written}@cam/a?b=c") == "rtsp://me:p%40ss%2F%23@cam/a?b=c"


@pytest.mark.parametrize("password", ["1234/abc", "a%41b", "a:b@c?d#e f"])
def test_a_password_from_the_environment_arrives_letter_for_letter(tmp_path, monkeypatch, password):
    monkeypatch.setenv("GATE", password)
    (file := tmp_path / "c.yaml").write_text(
        "cameras: [{name: a, source: 'rtsp://me:${GATE}@cam/1'}]"
    )
    (source,) = read_sources([str(file)], None, 5)
    assert split_login(source.address) == ("rtsp", ("me", password), "cam/1")


def test_a_password_that_starts_like_a_port_is_not_dialled():
    assert escaped("rtsp://admin:12/a@192.0.2.7/1") == "rtsp://admin:12%2Fa@192.0.2.7/1"
    assert escaped("http://nvr:80/view@2x.jpg") == "http://nvr:80/view@2x.jpg"


def test_a_file_gives_each_camera_its_own_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("GATE", "s#cret")
    (tmp_path / "clip.mp4").touch()
    (file := tmp_path / "cameras.yaml").write_text(
        "cameras:\n"
        "  - {name: gate, source: 'rtsp://me:${GATE}@cam/1', task: cars, fps: 2}\n"
        "  - {name: replay, source: clip.mp4}\n"
    )
    assert read_sources([str(file), "rtsp://a:b@gate", "rtsp://c:d@gate"], "all", 5) == [
        Source("gate", "rtsp://me:s%23cret@cam/1", "cars", 2),
        Source("replay", str(tmp_path / "clip.mp4"), "all", 5),
        Source("gate-2", "rtsp://a:b@gate", "all", 5),
        Source("gate-3", "rtsp://c:d@gate", "all", 5),
    ]


@pytest.mark.parametrize(
    ("camera", "problem"),
    [
        ("rtsp://me:hunter2@cam", "should be keys and values"),
        ("{name: a, source: 'me:hunter2@cam/1'}", "there is no file"),
        ("{name: a, source: 'rtsp:/me:hunter2@cam/1'}", "there is no file"),
        ("{name: a, source: 'cam/video?pwd=hunter2'}", "there is no file"),
        ("{name: a, 'rtsp://me:hunter2@cam': 1}", "unknown key"),
        ("{name: a, fps: 'http://cam/?pwd=hunter2', source: x}", "fps: should be a valid number"),
        ("{name: 'rtsp://me:hunter2@cam', source: 'rtsp://cam'}", "cannot be a URL"),
        ("{name: a, source: 'rtsp://me:${UNSET}@cam'}", "UNSET is not set"),
    ],
)
def test_a_mistake_names_its_line_and_no_password(tmp_path, camera, problem):
    (file := tmp_path / "cameras.yaml").write_text(f"cameras:\n  - {camera}\n")
    with pytest.raises(InputError, match=f"line 2: .*{problem}") as caught:
        read_sources([str(file)], None, 5)
    assert "hunter2" not in str(caught.value)


def test_topics_of_different_cameras_differ():
    found = slugs(["Front door", "front/door", "+#", "前门", "后门"])
    assert found[:2] == ["front_door", "front_door-2"] and len({*found}) == 5
    assert all(name.isascii() and not {*"+#/"} & {*name} for name in found)


def test_a_brokers_url():
    assert Broker.parse("broker") == Broker("broker", 1883, False, "infida", None)
    assert Broker.parse("mqtts://me:p@ss@host/a/b") == Broker(
        "host", 8883, True, "a/b", ("me", "p@ss")
    )
    for wrong in ("http://me:hunter2@host", "mqtt://me:hunter2@host:x", "mqtt://host/#"):
        with pytest.raises(InputError, match=r"^--mqtt should look like [^2]*$"):
            Broker.parse(wrong)


def camera_with(folder, keys, source="rtsp://cam/1"):
    (file := folder / "cameras.yaml").write_text(
        f"cameras:\n  - name: door\n    source: '{source}'\n    {keys}\n"
    )
    return read_sources([str(file)], None, 5)[0]


@pytest.mark.parametrize("password", ["a&b#c", "1+1=2 %41", "a@b/c?d"])
def test_a_password_in_a_parameter_arrives_letter_for_letter(tmp_path, monkeypatch, password):
    monkeypatch.setenv("PW", password)
    address = camera_with(tmp_path, "", "http://cam/video?password=${PW}&user=me").address
    assert urlsplit(address).netloc == "cam"
    assert parse_qs(urlsplit(address).query) == {"password": [password], "user": ["me"]}


def test_a_password_in_the_path_does_not_end_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PW", "a!#b")
    source = camera_with(tmp_path, "", "rtsp://cam/user=me_password=${PW}_channel=1")
    assert source.address == "rtsp://cam/user=me_password=a!%23b_channel=1"


def test_shapes_and_settings_are_read(tmp_path):
    keys = [
        "zones: {Till 1: [[0.7, 0], [1, 0], [1, 1], [0.7, 1], [0.7, 0]]}",
        "lines: {middle: [[.5, 0], [0.5, 1]]}",
        "ignore: [[[0, 0], [0.3, 0], [0.3, 0.1]]]",
        "crop: [[1, 1], [0.25, 0]]",
        "transport: UDP",
        "aspect_ratio: 16:9",
        "certificate: any",
    ]
    source = camera_with(tmp_path, "\n    ".join(keys))
    assert source.layout == Layout(
        {"Till 1": ((0.7, 0), (1, 0), (1, 1), (0.7, 1))},
        {"middle": ((0.5, 0), (0.5, 1))},
        (((0, 0), (0.3, 0), (0.3, 0.1)),),
        (0.25, 0, 1, 1),
    )
    assert (source.transport, source.aspect_ratio, source.certificate) == ("udp", 16 / 9, "any")


def test_a_crop_leaves_room_for_bodies_and_is_no_strip(tmp_path):
    near = camera_with(tmp_path, "crop: true\n    lines: {a: [[0.6, 0.5], [0.8, 0.5]]}")
    assert near.layout.crop == pytest.approx((0.52, 0.25, 0.88, 0.58))
    tall = camera_with(tmp_path, "crop: true\n    lines: {a: [[0.95, 0], [0.95, 1]]}")
    assert tall.layout.crop == pytest.approx((0.5, 0, 1, 1))


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ("zones: {a: [[0, 0], [1, 1]]}", "zones.a: an area needs 3"),
        ("zones: {a: []}", "zones.a: an area needs 3"),
        ("zones: {a: [[0, 0], [640, 0], [640, 480]]}", "outside the frame; .* not pixels"),
        ("zones: {a: [[0, 0], [1, 0], [0, 1], [1, 1]]}", "its edges cross"),
        ("zones: {a: [[0, 0], [0.5, 0.5], [1, 1]]}", "on one straight line"),
        ("zones: {a: [[0, 0], [0,5, 1], [1, 1]]}", "a point should be two numbers"),
        ("zones: {a: [[0, 0], [nan, 1], [1, 1]]}", "outside the frame"),
        ("zones: {a: [0, 0, 1, 0, 1, 1]}", "should be a list of points"),
        ("zones: [[0, 0], [1, 0], [1, 1]]", "should be keys and values"),
        ("lines: {a: [[0, 0], [0, 0]]}", "two different points"),
        ("lines: {a: [[0, 0], [0, 1], [1, 1]]}", "two different points"),
        ("lines: {a: [[0, 0], [0, 1]], A: [[0, 0], [1, 1]]}", "duplicate key"),
        ("ignore: [[0, 0], [1, 0], [1, 1]]", "one more pair of brackets"),
        ("crop: true", "no zone or line"),
        ("crop: [[0, 0], [0, 1]]", "each side should be at least"),
        ("aspect_ratio: wide", "such as 16:9"),
        ("aspect_ratio: 16:0", "such as 16:9"),
        ("transport: quic", "should be 'tcp' or 'udp'"),
        ("certificate: cameras.yaml", "holds no PEM certificate"),
        ("certificate: verfy", "cannot be read; give verify, any"),
    ],
)
def test_a_bad_shape_or_setting_gets_its_line(tmp_path, keys, problem):
    with pytest.raises(InputError, match=f"line 4: .*{problem}"):
        camera_with(tmp_path, keys)
