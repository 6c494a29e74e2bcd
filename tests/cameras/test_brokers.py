"""Brokers that deny, limit, restart, want a certificate, or know only MQTT 3.1.1."""

import contextlib
import io
import json
import socket
import threading

import pytest
from PIL import Image

from infida.cameras.delivery import connection, event_sender, home_assistant
from infida.cameras.delivery.broker import Broker
from infida.cameras.delivery.event_sender import EventSender
from infida.cameras.delivery.outbox import Outbox
from infida.cameras.delivery.store import EventStore, Message
from infida_base.errors import InputError
from tests.cameras.blocks import picture
from tests.cameras.parts import Command, Relay, mosquitto, publish, subscribed
from tests.cameras.test_shapes import SHAPES, STORY, WALK, cameras_file, story
from tests.integrations.nginx import certificate
from tests.live import free_base_port, until

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("INFIDA_HOME", str(tmp_path / "home"))
    connection.warn_once.cache_clear()


@pytest.fixture
def said(capsys):
    parts = []
    return lambda: parts.append(capsys.readouterr().err) or "".join(parts)


@contextlib.contextmanager
def outbox_to(url, *files):
    broker = Broker.parse(url, *files)
    outbox = Outbox(EventSender(broker), EventStore(broker.store_path, 100))
    try:
        yield outbox
    finally:
        outbox.finish(0, threading.Event())


def events(camera, *numbers):
    return [Message(f"infida/{camera}/events", json.dumps({"n": n})) for n in numbers]


def numbers(messages):
    return [json.loads(text)["n"] for topic, text in messages if topic.endswith("/events")]


def test_denied_events_wait_and_hold_up_no_other_camera(tmp_path, said):
    (acl := tmp_path / "acl").write_text("topic read #\ntopic write infida/gate/#\n")
    port = free_base_port()
    with (
        mosquitto(port, tmp_path, f"acl_file {acl}") as broker,
        subscribed(port) as messages,
        outbox_to(f"127.0.0.1:{port}") as outbox,
    ):
        outbox.add([*events("door", 1, 2, 3), *events("gate", 4)])
        until(lambda: numbers(messages) == [4] and outbox.store.counts() == (3, 0))
        assert "refuses a message to infida/door/events (Not authorized); events wait" in said()
        acl.write_text("topic readwrite #\n")
        broker.send_signal(1)
        until(lambda: numbers(messages) == [4, 1, 2, 3])


class OldBroker(Relay):
    """It passes on only MQTT 3.1.1."""

    refusal = b""

    def finish_request(self, client, address):
        if b"MQTT\x05" not in client.recv(20, socket.MSG_PEEK):
            return super().finish_request(client, address)
        client.recv(1000)
        return client.sendall(self.refusal)


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""], ids=["says so", "hangs up"])
def test_an_old_broker_gets_the_events_and_its_weakness_is_named(said, refusal):
    port = free_base_port()
    with mosquitto(port), subscribed(port) as messages, OldBroker(port) as relay:
        relay.refusal = refusal
        with outbox_to(f"127.0.0.1:{relay.port}") as outbox:
            outbox.add(events("door", 1, 2))
            until(lambda: numbers(messages) == [1, 2] and "speaks only MQTT 3.1.1" in said())
    assert "trying again" not in said()


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        (["max_packet_size 4000", "max_inflight_messages 2", "max_keepalive 10"], "smaller snap"),
        (["retain_available false"], "retains no messages"),
        (["max_qos 0"], "allows only QoS 0"),
    ],
)
def test_a_brokers_limits_are_kept_and_named(blocks, tmp_path, settings, warning):
    file, port = cameras_file(tmp_path, map(picture, WALK), **SHAPES), free_base_port()
    flags = blocks.flag, f"--mqtt=127.0.0.1:{port}", "--snapshots", tmp_path / "shots"
    with mosquitto(port, tmp_path, *settings), subscribed(port, keepalive=10) as messages:
        with Command(tmp_path, "watch", file, *flags) as watch:
            assert watch.process.wait(60) == 0
        until(lambda: dict(messages).get("infida/door/availability") == "offline")
    assert warning in watch.errors() and "closed the connection" not in watch.errors()
    assert story(json.loads(t) for topic, t in messages if topic.endswith("/events")) == STORY
    latest = dict(messages)
    assert "infida/door/counts" in latest and any("homeassistant" in topic for topic in latest)
    assert Image.open(io.BytesIO(latest["infida/door/snapshot"].encode("latin-1"))).width > 50


def test_a_client_certificate_is_shown_and_a_missing_one_is_named(tmp_path, monkeypatch, said):
    pem, key, port = certificate(tmp_path), tmp_path / "key.pem", free_base_port()
    monkeypatch.setenv("INFIDA_CA_FILE", str(pem))
    tls = f"listener {port + 1} 127.0.0.1", f"cafile {pem}", f"certfile {pem}", f"keyfile {key}"
    url = f"mqtts://127.0.0.1:{port + 1}"
    with mosquitto(port, tmp_path, *tls, "require_certificate true"), subscribed(port) as messages:
        with outbox_to(url) as outbox:
            outbox.add(events("door", 1))
            until(lambda: "give --mqtt-cert" in said())
        with outbox_to(url, pem, key):
            until(lambda: numbers(messages) == [1])
    for arguments, words in ((url, pem), "key is missing"), (("mqtt://host", pem), "needs TLS"):
        with pytest.raises(InputError, match=words):
            Broker.parse(*arguments)


def test_a_backlog_waits_for_home_assistant_after_the_brokers_restart(monkeypatch, said):
    monkeypatch.setattr(event_sender, "_RETURN_SECONDS", 1000)
    port = free_base_port()
    with contextlib.ExitStack() as stack:
        with mosquitto(port):
            outbox = stack.enter_context(outbox_to(f"127.0.0.1:{port}"))
            outbox.add(events("door", 0))
            until(lambda: outbox.store.counts() == (0, 0))
        until(lambda: "trying again" in said())
        outbox.add(events("door", 1, 2))
        with mosquitto(port):
            until(lambda: "may still lack its subscribers" in said())
            with subscribed(port) as messages:
                publish(port, home_assistant.STATUS_TOPIC, "online")
                until(lambda: numbers(messages) == [1, 2])
            stack.close()
            # After a power cut, the watcher is new too, and knows only that there was one.
            with outbox_to(f"127.0.0.1:{port}") as outbox:
                outbox.add(events("door", 3))
                until(lambda: "has no subscriber" in said())
                with subscribed(port) as messages:
                    until(lambda: numbers(messages) == [3])


def test_a_backlog_goes_out_also_if_no_home_assistant_comes(monkeypatch, said):
    monkeypatch.setattr(event_sender, "_RETURN_SECONDS", 2)
    with outbox_to(f"127.0.0.1:{(port := free_base_port())}") as outbox:
        outbox.add(events("door", 1))
        until(lambda: "trying again" in said())
        with mosquitto(port):
            until(lambda: outbox.store.counts() == (0, 0))
