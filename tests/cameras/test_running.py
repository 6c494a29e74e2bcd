"""A watcher that runs for long: its file changes, its broker fails, a camera is switched off."""

import contextlib
import itertools
import json

import jinja2
import pytest
import yaml

from tests.cameras.blocks import FLOOR, picture
from tests.cameras.parts import (
    Command,
    Hook,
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
    until(lambda: shop.latest("gate/availability") == "")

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


@pytest.mark.parametrize("is_between_runs", [False, True])
def test_a_removed_camera_leaves_nothing_at_the_broker(shop, tmp_path, is_between_runs):
    def retained(camera):
        return {topic for topic, text in dict(shop.messages).items() if camera in topic and text}

    shop.camera.show(picture(560))
    shop.write(door=SHAPES, gate=SHAPES)
    watch = shop.start("--snapshots", tmp_path / "shots")
    until(lambda: shop.latest("gate/snapshot") and shop.latest("door/snapshot"))
    publish(shop.port, "infida/gate/enabled/set", "OFF")
    until(lambda: shop.latest("gate/enabled") == "OFF" and len(retained("gate")) > 15)
    if is_between_runs:
        assert watch.stop() == 0
    shop.write(door=SHAPES)
    if is_between_runs:
        shop.start()
    until(lambda: retained("gate") == {"infida/gate/events", "infida/gate/enabled/set"})
    until(lambda: not [*tmp_path.glob("home/events/*.off")])
    with subscribed(shop.port) as messages:
        until(lambda: dict(messages).get("infida/door/availability") == "online")
        assert not any("gate" in topic for topic, _ in messages)


def test_a_watcher_that_is_killed_still_ends_every_visit(shop):
    def published():
        return [json.loads(text) for topic, text in shop.messages if topic.endswith("/events")]

    shop.camera.show(picture(560))
    watch = shop.start()
    until(lambda: watch.wait_for(1)[-1]["time_s"] > 5)
    watch.process.kill()
    watch.process.wait()
    seen_s = watch.lines()[-1]["time_s"]
    shop.camera.show(FLOOR)
    shop.start()
    until(lambda: story(published()) == ["appeared", "entered till", "exited till"])
    exited = published()[2]
    assert exited["interrupted"] and 1 < exited["duration_s"] <= seen_s


@pytest.mark.parametrize("fault", ["lost", "frozen"])
def test_a_blind_camera_empties_its_zones_and_every_receiver_hears_of_it(shop, fault):
    def news():
        return [json.loads(text) for topic, text in shop.messages if topic.endswith("door/camera")]

    def stir():
        shop.camera.show(picture(next(places)))
        return True

    places = itertools.cycle(range(560, 566))
    shop.write(door=SHAPES | {"frozen_seconds": 3 if fault == "frozen" else 1000})
    with Hook(port := free_base_port()) as hook:
        watch = shop.start(f"--webhook=http://127.0.0.1:{port}")
        until(lambda: stir() and shop.shown("zone_till_objects") == "1")
        seen_s = watch.lines()[-1]["time_s"]
        shop.camera.stalled = fault == "lost"
        until(lambda: len(hook.taken) == 5 and news(), 60)
        until(lambda: shop.shown("objects") == "0")
        assert shop.shown("zone_till_objects") == "0" and hook.taken[2]["duration_s"] < seen_s + 2
        until(lambda: shop.latest("door/availability") == "offline")
        # The return must be told also by a watcher that did not see the loss.
        assert watch.stop() == 0
        shop.camera.stalled = False
        shop.write(door=SHAPES)
        shop.start(f"--webhook=http://127.0.0.1:{port}")
        until(lambda: len(hook.taken) == 8 and len(news()) == 2)
    visit = ["appeared", "entered till"]
    told = [f"camera_{fault}", "camera_back"]
    ends = ["left", told[0]] if fault == "frozen" else [told[0], "left"]
    assert story(hook.taken) == [*visit, "exited till", *ends, told[1], *visit]
    assert news() == [event for event in hook.taken if event["event_type"] in told]
    assert {*told} <= {*shop.entity("camera")["event_types"]}
    old_types = shop.entity("object")["event_types"]
    texts = (text for topic, text in shop.messages if topic.endswith("/events"))
    assert all(json.loads(text)["event_type"] in old_types for text in texts)
