"""A watcher that runs for long: its file changes, its broker fails, a camera is switched off."""

import contextlib
import json

import jinja2
import pytest
import yaml

from tests.cameras.blocks import FLOOR, picture
from tests.cameras.parts import (
    Command,
    Relay,
    WebCamera,
    mosquitto,
    publish,
    rtsp_server,
    subscribed,
    write_video,
)
from tests.cameras.test_shapes import SHAPES, story
from tests.live import free_base_port, until

pytestmark = pytest.mark.slow


class Shop:
    """A camera at the door, a broker behind a relay, and a watcher that `start` starts."""

    def __init__(self, stack, folder, node):
        self._stack, self._folder, self._node = stack, folder, node
        self.camera, self.port = stack.enter_context(WebCamera(FLOOR)), free_base_port()
        stack.enter_context(mosquitto(self.port))
        self.relay = stack.enter_context(Relay(self.port))
        self.messages = stack.enter_context(subscribed(self.port))
        self.file = folder / "cameras.yaml"
        self.write(door=SHAPES)

    def write(self, **cameras):
        listed = [
            {"name": name, "source": f"{self.camera.url}/stream?{name}"} | keys
            for name, keys in cameras.items()
        ]
        self.file.write_text(yaml.safe_dump({"cameras": listed}))

    def start(self, *flags):
        flags = "--json", self._node.flag, f"--mqtt=127.0.0.1:{self.relay.port}", *flags
        return self._stack.enter_context(Command(self._folder, "watch", self.file, *flags))

    def latest(self, topic):
        return dict(self.messages).get(f"infida/{topic}")

    def entity(self, key):
        texts = (
            text for topic, text in dict(self.messages).items() if f"door/{key}/config" in topic
        )
        return json.loads(next(texts, "") or "null")

    def shown(self, key):
        """What Home Assistant would show."""
        state = (entity := self.entity(key)) and dict(self.messages).get(entity["state_topic"])
        return state and jinja2.Template(entity["value_template"]).render(
            value_json=json.loads(state)
        )


@pytest.fixture
def shop(blocks, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Shop(stack, tmp_path, blocks)


def test_zones_lines_and_the_snapshot_reach_home_assistant(shop, tmp_path):
    watch = shop.start("--snapshots", tmp_path / "shots")
    until(
        lambda: (shop.shown("zone_till_occupied"), shop.shown("line_middle_right")) == ("OFF", "0")
    )
    for x in range(240, 520, 40):
        shop.camera.show(picture(x))
        until(lambda x=x: any(d["box"][0] > x - 35 for d in watch.wait_for(1)[-1]["detections"]))
    until(lambda: shop.shown("zone_till_objects") == shop.shown("line_middle_right") == "1")
    assert (shop.shown("zone_till_occupied"), shop.shown("line_middle_left")) == ("ON", "0")
    events = until(lambda: len(watch.events()) == 3 and watch.events())
    assert {event["event_type"] for event in events} <= {*shop.entity("object")["event_types"]}
    saved = (tmp_path / "shots" / events[-1]["snapshot"]).read_bytes().decode("latin-1")
    until(lambda: dict(shop.messages)[shop.entity("snapshot")["image_topic"]] == saved)


@pytest.mark.parametrize("fault", ["a reset", "a restart"])
def test_the_will_of_an_old_connection_does_not_stay(shop, fault):
    watch = shop.start()
    until(lambda: shop.latest("door/availability") == "online")
    shop.messages.clear()
    shop.relay.reset_clients()
    if fault == "a restart":
        until(lambda: "has closed the connection" in watch.errors())
        watch.process.kill()
        shop.messages.clear()
        shop.start()
    until(lambda: shop.latest("door/availability") == "online")
    shop.relay.end_half_open()
    until(lambda: ("infida/door/availability", "offline") in shop.messages)
    until(lambda: shop.latest("door/availability") == "online")
    with subscribed(shop.port) as retained:
        assert until(lambda: dict(retained).get("infida/door/availability")) == "online"


def test_a_camera_whose_video_stops_goes_offline_although_its_sound_goes_on(shop, tmp_path):
    video, port = write_video(tmp_path / "a.mp4", [FLOOR] * 30), free_base_port()
    shop.write(door={"source": f"rtsp://127.0.0.1:{port}/0"})
    with rtsp_server(port, video, kind="sound"):
        watch = shop.start()
        until(lambda: shop.latest("door/availability") == "online")
        until(lambda: ("infida/door/availability", "offline") in shop.messages)
        assert "it sends no video" in watch.errors()


def test_a_camera_that_is_switched_off_is_closed_and_stays_off_after_a_restart(shop):
    shop.camera.show(picture(560))
    watch = shop.start()
    until(lambda: shop.shown("zone_till_objects") == "1" and shop.latest("door/enabled") == "ON")
    command = shop.entity("enabled")["command_topic"]
    publish(shop.port, command, "maybe")
    publish(shop.port, command, "OFF")
    until(lambda: shop.latest("door/availability") == "offline" and not shop.camera.streaming)
    assert story(watch.events()) == ["appeared", "entered till", "exited till", "left"]
    assert (shop.latest("door/enabled"), shop.shown("zone_till_objects")) == ("OFF", "0")
    assert watch.stop() == 0 and "takes ON or OFF, and not 'maybe'" in watch.errors()

    shop.messages.clear()
    watch, asked = shop.start(), len(shop.camera.asked)
    until(lambda: shop.latest("door/enabled") == "OFF" and "switched off" in watch.errors())
    assert len(shop.camera.asked) == asked
    publish(shop.port, command, "ON")
    until(lambda: shop.latest("door/availability") == "online" and watch.events())


def test_a_changed_file_is_taken_up_and_leaves_other_cameras_alone(shop):
    shop.camera.show(picture(560))
    shop.write(door=SHAPES, yard={}, gate={})
    watch = shop.start()
    until(lambda: len(watch.events()) == 4 and shop.entity("zone_till_objects"))

    shop.file.write_text(shop.file.read_text().replace("0.7", "700", 1))
    until(
        lambda: "refused, and nothing changes" in watch.errors() and "not pixels" in watch.errors()
    )
    shop.write(door=SHAPES, yard={"task": "nothing"}, gate={})
    until(lambda: "nothing changes: the node has no task 'nothing'" in watch.errors())

    shop.write(back={}, door={"zones": {"desk": SHAPES["zones"]["till"]}}, yard={})
    until(lambda: "removed gate, added back, changed door" in watch.errors())
    until(lambda: shop.shown("zone_desk_objects") == "1" and watch.events("back"))
    until(lambda: not shop.entity("zone_till_objects") and not shop.latest("door/lines/middle"))
    assert story(watch.events("door")) == [
        "appeared",
        "entered till",
        "exited till",
        "entered desk",
    ]
    assert story(watch.events("gate")) == ["appeared", "left"]
    assert shop.latest("gate/availability") == "offline"

    shop.write(back={"fps": 2}, door={}, yard={})
    until(lambda: shop.camera.asked.count("/stream?back") == 2 and shop.camera.streaming == 3)
    watch.wait_for(2, "back")
    assert story(watch.events("yard")) == story(watch.events("back")) == ["appeared"]
    assert shop.camera.asked.count("/stream?yard") == shop.camera.asked.count("/stream?door") == 1


def test_a_zone_that_was_removed_between_two_runs_leaves_home_assistant(shop):
    watch = shop.start()
    until(lambda: shop.shown("zone_till_objects"))
    assert watch.stop() == 0
    shop.write(door={"lines": SHAPES["lines"]})
    shop.start()
    until(lambda: not shop.entity("zone_till_objects") and not shop.latest("door/zones/till"))
    assert shop.shown("line_middle_left") == "0"
