import pytest

from infida.cameras.addresses import escaped, public_name, slugs, split_login
from infida.cameras.mqtt import Broker
from infida.cameras.sources import Source, read_sources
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
