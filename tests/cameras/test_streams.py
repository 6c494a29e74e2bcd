"""`infida watch` on live sources, through faults of the camera, the node and the broker."""

import contextlib
import json
import signal

import av
import jinja2
import pytest
from PIL import Image

from tests.cameras.parts import Command, WebCamera, mosquitto, rtsp_server, subscribed, write_video
from tests.live import Cluster, chain, free_base_port, until

pytestmark = pytest.mark.slow


def test_rtsp_comes_back_after_a_drop_and_a_stall_and_no_password_is_shown(node, dog, tmp_path):
    port, password = free_base_port(), "hun@ter#2"
    video = write_video(tmp_path / "dog.mp4", [dog.resize((384, 288))] * 600, fps=5)
    good, wrong = (f"127.0.0.1:{port}/{n}" for n in (0, 1))
    urls = f"rtsp://me:{password}@{good}", f"rtsp://me:{password}x@{wrong}"
    with Command(tmp_path, "watch", "--json", node.flag, *urls) as watch:
        with rtsp_server(port, video, "me", password):
            assert "dog" in {found["label"] for found in watch.wait_for(3)[0]["detections"]}
            until(lambda: f"{wrong}: cannot read it: it refuses the user name" in watch.errors())
        with rtsp_server(port, video, "me", password) as server:
            watch.wait_for(10)
            server.send_signal(signal.SIGSTOP)
            until(lambda: f"{good}: cannot read it: it sends nothing" in watch.errors())
            server.send_signal(signal.SIGCONT)
            watch.wait_for(5)
            assert watch.stop() == 0
        numbers = [line["frame"] for line in watch.lines(good)]
        assert numbers == sorted({*numbers}) and not watch.lines(wrong)
        assert "ter#2" not in watch.errors() + str(watch.lines()) and "%23" not in watch.errors()


def test_a_change_of_size_keeps_the_object_and_a_stall_spares_other_sources(node, dog, tmp_path):
    with WebCamera(dog) as camera:
        stream, snapshot = (f"{camera.url[7:]}/{path}" for path in ("stream", "snapshot.jpg"))
        urls = f"http://{stream}?pwd=hunter2", f"http://{snapshot}"
        flags = "--json", "--task=dogs", node.flag, "--draw", tmp_path / "drawn"
        with Command(tmp_path, "watch", *flags, *urls) as watch:
            first = watch.wait_for(4, stream)[-1]["detections"][0]["box"]
            camera.show(dog.resize((1536, 1152)))
            doubled = pytest.approx([2 * n for n in first], abs=40)
            until(lambda: watch.lines(stream)[-1]["detections"][0]["box"] == doubled)
            camera.stalled = True
            until(lambda: f"{stream}: cannot read it" in watch.errors())
            watch.wait_for(3, snapshot)
            camera.stalled = False
            watch.wait_for(3, stream)
            assert watch.stop() == 0
    assert [e["event_type"] for line in watch.lines(stream) for e in line["events"]] == ["appeared"]
    assert len([*(tmp_path / "drawn").glob("*.mp4")]) == 2 and "hunter2" not in watch.errors()


def test_a_camera_that_is_starting_is_awaited_and_its_drawing_survives_a_kill(node, dog, tmp_path):
    with WebCamera(dog) as camera:
        camera.part = b"Content-Type: text/html\r\n\r\n<html>Starting</html>"
        flags = "--json", node.flag, "--draw", (out := tmp_path / "out.mp4")
        with Command(tmp_path, "watch", *flags, f"{camera.url}/snapshot.jpg") as watch:
            until(lambda: "cannot read it" in watch.errors())
            camera.show(dog.resize((96, 72)))
            watch.wait_for(25)
    with av.open(str(out)) as drawn:
        assert len([*drawn.decode(video=0)]) >= 10


def test_a_slow_or_restarting_node_gets_the_newest_frame(dog, tmp_path):
    slow = {
        "models": {"family": [{"name": "a", "accuracy": 1, "memory_mb": 1, "fps": {"server": 2}}]}
    }
    network = chain() | {"nodes": [{"name": "cloud", "device": "server"}], "links": []}
    with WebCamera(dog) as camera, Cluster(tmp_path, network, catalog=slow) as cluster:
        flags = "--json", "--every-frame", "--fps=20", f"--url={cluster.url('cloud')}"
        with Command(tmp_path, "watch", *flags, f"{camera.url}/stream") as watch:
            watch.wait_for(2)
            cluster.restart("cloud")
            until(lambda: "no node answers" in watch.errors())
            watch.wait_for(1)
            sent = camera.sent
            # The first of these may have been taken before `sent` was read.
            assert watch.wait_for(3)[2]["frame"] >= sent
            assert "working again" in watch.errors()


def test_home_assistant_gets_counts_events_and_availability_through_a_restart(node, dog, tmp_path):
    port, empty, topic = free_base_port(), Image.new("RGB", dog.size, "grey"), "infida/back_door"

    def shown(messages, key):
        """What Home Assistant would show for one of the camera's entities."""
        latest = dict(messages)
        configs = [json.loads(text) for name, text in latest.items() if name.endswith("/config")]
        for config in configs:
            if config["unique_id"].endswith(key) and config["state_topic"] in latest:
                if latest.get(config["availability_topic"]) != "online":
                    return "unavailable"
                value = json.loads(latest[config["state_topic"]])
                return jinja2.Template(config["value_template"]).render(value_json=value)
        return None

    def events(messages):
        return [json.loads(text) for name, text in messages if name == f"{topic}/events"]

    with contextlib.ExitStack() as stack:
        camera = stack.enter_context(WebCamera(empty))
        source = camera.url.replace("//", "//me:hunter2@") + "/stream"
        (file := tmp_path / "cameras.yaml").write_text(
            f"cameras: [{{name: Back door, source: '{source}'}}]"
        )
        arguments = "watch", file, "--json", node.flag, f"--mqtt=mqtt://127.0.0.1:{port}"
        with mosquitto(port), subscribed(port) as before:
            watch = stack.enter_context(Command(tmp_path, *arguments))
            until(lambda: shown(before, "occupancy") == "OFF")
            camera.show(dog)
            until(lambda: shown(before, "dog_count") == "1" and shown(before, "occupancy") == "ON")
            until(
                lambda: (
                    ("appeared", "dog") in {(e["event_type"], e["label"]) for e in events(before)}
                )
            )
        with mosquitto(port), subscribed(port) as after:
            until(lambda: shown(after, "dog_count") == "1")
            camera.show(empty)
            until(lambda: shown(after, "dog_count") == "0" == shown(after, "objects"))
            until(lambda: ("left", "dog") in {(e["event_type"], e["label"]) for e in events(after)})
            watch.process.kill()
            until(lambda: shown(after, "dog_count") == "unavailable")
    assert "hunter2" not in str(before + after)
