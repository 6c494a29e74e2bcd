"""Events on their way to a webhook and a broker, and the store in which they wait."""

import contextlib
import hmac
import json
import re
import sqlite3
import threading

import pytest

from infida.cameras.delivery.outbox import NotDelivered, Outbox
from infida.cameras.delivery.store import NEWS_TOPIC, EventStore, Message
from infida.cameras.delivery.webhook import Webhook
from infida_base.errors import InputError
from tests.cameras.blocks import FLOOR, picture
from tests.cameras.parts import Command, Hook, WebCamera, mosquitto, subscribed
from tests.cameras.test_shapes import SHAPES, STORY, WALK, cameras_file, story
from tests.integrations.nginx import certificate
from tests.live import free_base_port, until

slow = pytest.mark.slow


def numbered(*numbers):
    return [Message("", json.dumps({"n": n, "time": f"10:0{n}"})) for n in numbers]


def drained(store):
    numbers = []
    while message := store.oldest():
        numbers.append(json.loads(message.body)["n"])
        store.remove(message)
    store.close()
    return numbers


def outbox_to(port, path, most=100):
    return Outbox(Webhook(f"http://127.0.0.1:{port}"), EventStore(path, most))


def test_a_full_store_drops_the_oldest_and_says_so(tmp_path, capsys):
    outbox = outbox_to(free_base_port(), tmp_path / "a.sqlite", most=3)
    outbox.add(numbered(1, 2, 3, 4, 5))
    outbox.add(numbered(6))
    outbox.finish(0, threading.Event())
    said = capsys.readouterr().err
    assert "dropped: 2 so far, up to 10:02" in said and " had to be dropped" in said
    assert "3 events for the webhook" in said
    assert drained(EventStore(tmp_path / "a.sqlite", 3)) == [4, 5, 6]


def test_a_store_of_a_later_release_is_refused_and_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(path := tmp_path / "a.sqlite")) as file:
        file.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    with pytest.raises(InputError, match="version 2, and this release reads 1"):
        EventStore(path, 10)
    assert path.read_bytes() == before


def test_a_damaged_store_is_set_aside(tmp_path, capsys):
    (path := tmp_path / "a.sqlite").write_bytes(b"junk" * 2000)
    (store := EventStore(path, 10)).add(numbered(1))
    store.close()
    assert drained(EventStore(path, 10)) == [1] and "a.damaged" in capsys.readouterr().err
    assert (tmp_path / "a.damaged").read_bytes() == b"junk" * 2000


def test_events_wait_in_memory_until_the_disk_takes_them(tmp_path, capsys):
    (blocked := tmp_path / "events").touch()
    store = EventStore(blocked / "a.sqlite", 10)
    store.add(numbered(1, 2))
    first = store.oldest()
    assert store.counts() == (0, 2) and capsys.readouterr().err.count("in memory only") == 1
    blocked.unlink()
    store.add(numbered(3))
    store.remove(first)
    assert store.counts() == (2, 0) and drained(store) == [2, 3]


def test_two_watchers_with_one_store_send_each_event_once(tmp_path):
    with Hook(port := free_base_port()) as hook:
        outboxes = [outbox_to(port, tmp_path / "a.sqlite") for _ in range(2)]
        for number in range(20):
            outboxes[number % 2].add(numbered(number))
        for outbox in outboxes:
            outbox.finish(30, threading.Event())
    assert [event["n"] for event in hook.taken] == [*range(20)]


def test_only_an_event_that_is_itself_refused_is_given_up(tmp_path, capsys):
    failures = iter([500, 404, 401, 429, 302, 503])

    def status(event):
        return 422 if event["n"] == 2 else next(failures, 200)

    with Hook(port := free_base_port(), status) as hook:
        (outbox := outbox_to(port, tmp_path / "a.sqlite")).add(numbered(1, 2, 3))
        outbox.finish(30, threading.Event())
    assert [event["n"] for event in hook.taken] == [1, 3]
    assert ', so this is dropped: {"n": 2' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, {"retry-after": "30"}, 30),
        (503, {"retry-after": "99999"}, 3600),
        (
            429,
            {"retry-after": "Sun, 06 Nov 1994 08:50:07 GMT", "date": "Sun Nov  6 08:49:37 1994"},
            30,
        ),
        (429, {"retry-after": "soon"}, None),
        (410, {}, 3600),
    ],
)
def test_a_webhook_gets_the_pause_that_it_asks_for(status, headers, seconds):
    with (
        Hook(port := free_base_port(), lambda _: status, headers.items()),
        pytest.raises(NotDelivered) as failure,
    ):
        Webhook(f"http://127.0.0.1:{port}").send(numbered(1)[0])
    assert failure.value.pause_seconds == seconds


def test_the_pause_is_kept_also_when_the_watcher_ends(tmp_path):
    answers = iter([429])
    with Hook(
        port := free_base_port(), lambda _: next(answers, 200), [("retry-after", "1")]
    ) as hook:
        (outbox := outbox_to(port, tmp_path / "a.sqlite")).add(numbered(1))
        outbox.finish(30, threading.Event())
    assert len(hook.taken) == 1 and hook.times[1] - hook.times[0] >= 1


@pytest.mark.parametrize("failure", [500, 400, 404])
def test_a_program_that_fails_on_a_cameras_news_still_gets_the_other_events(
    tmp_path, capsys, monkeypatch, failure
):
    monkeypatch.setattr("infida.cameras.delivery.outbox._LONGEST_PAUSE_SECONDS", 0.3)
    with Hook(port := free_base_port(), lambda event: 200 if "n" in event else failure) as hook:
        outbox = outbox_to(port, tmp_path / "a.sqlite")
        outbox.add([Message(NEWS_TOPIC, '{"event_type": "camera_lost"}'), *numbered(1, 2)])
        outbox.finish(30, threading.Event())
    assert [event["n"] for event in hook.taken] == [1, 2]
    assert 'so this is dropped: {"event_type": "camera_lost"}' in capsys.readouterr().err


def test_news_waits_for_a_webhook_that_takes_nothing(tmp_path):
    with Hook(port := free_base_port(), lambda event: 500) as hook:
        outbox = outbox_to(port, tmp_path / "a.sqlite")
        outbox.add([Message(NEWS_TOPIC, "{}"), *numbered(1)])
        until(lambda: any(b'"n"' in body for _, body in hook.requests))
        outbox.finish(0, threading.Event())
    with contextlib.closing(EventStore(tmp_path / "a.sqlite", 9)) as store:
        assert store.counts() == (2, 0)


@slow
def test_events_follow_a_corrected_address_and_never_go_to_another_watchers(blocks, tmp_path):
    def run(file, hook, *flags):
        receivers = f"--webhook=http://127.0.0.1:{hook}", f"--mqtt=127.0.0.1:{hook + 1}/at-{hook}"
        with Command(tmp_path, "watch", file, "--json", blocks.flag, *receivers, *flags) as watch:
            assert watch.process.wait(60) == 0
            return [event["event_id"] for event in watch.events()], watch.errors()

    def arrived():
        published = [json.loads(t) for topic, t in messages if topic == f"at-{port}/door/events"]
        assert published == hook.taken
        return [event["event_id"] for event in hook.taken]

    port, files = free_base_port(), []
    for shop in tmp_path / "a", tmp_path / "b":
        shop.mkdir()
        files.append(cameras_file(shop, map(picture, WALK), **SHAPES))
    # Both watchers have a camera of one name, and the same wrong address.
    (own, _), (others, _) = (run(file, port + 2) for file in files)
    with Hook(port) as hook, mosquitto(port + 1), subscribed(port + 1) as messages:
        new, errors = run(files[0], port)
        until(lambda: len(own) == 6 and arrived() == own + new)
        flags = re.findall(r"add (--take-events) (\S+)", errors)
        assert len(flags) == 2
        last, _ = run(files[0], port, *flags[0], *flags[1])
        until(lambda: arrived() == own + new + others + last)


@pytest.mark.parametrize("url", ["host/hunter2", "ftp://me:hunter2@host", "http://", "http://h:x"])
def test_a_bad_webhook_is_refused_without_being_quoted(url):
    with pytest.raises(InputError, match=r"^--webhook should look like https://host/path$"):
        Webhook(url)


@slow
def test_a_webhook_gets_signed_events_in_order_through_failures(blocks, tmp_path):
    file, port = cameras_file(tmp_path, map(picture, WALK), **SHAPES), free_base_port()
    answers, url = iter([500, 200, 503, 200]), f"http://me:pw@127.0.0.1:{port}/hunter2"
    arguments = "watch", file, "--json", blocks.flag, "--webhook", url
    with (
        Hook(port, lambda _: next(answers, 200)) as hook,
        Command(tmp_path, *arguments, env={"INFIDA_WEBHOOK_SECRET": "key"}) as watch,
    ):
        assert watch.process.wait(60) == 0
    assert story(hook.taken) == STORY and hook.taken[0]["source"] == "door"
    assert all(a.items() <= b.items() for a, b in zip(watch.events(), hook.taken, strict=True))
    for headers, body in hook.requests:
        assert (
            headers["x-infida-signature"] == f"sha256={hmac.digest(b'key', body, 'sha256').hex()}"
        )
        assert headers["authorization"] == "Basic bWU6cHc="
    assert "answers 500" in watch.errors() and "hunter2" not in watch.errors()


@slow
def test_events_outlive_the_end_of_a_recording_and_a_crash_while_receivers_are_away(
    blocks, tmp_path
):
    file, port = cameras_file(tmp_path, map(picture, WALK), **SHAPES), free_base_port()
    flags = (
        "--json",
        blocks.flag,
        f"--mqtt=127.0.0.1:{port}",
        f"--webhook=http://127.0.0.1:{port + 1}",
    )
    with Command(tmp_path, "watch", file, *flags) as watch:
        assert watch.process.wait(60) == 0
        assert watch.errors().count("6 events for the") == 2
        printed = watch.events()
    with WebCamera(picture(100)) as camera:
        with Command(tmp_path, "watch", f"{camera.url}/stream", *flags) as watch:
            printed += until(watch.events)
        camera.show(FLOOR)
        with (
            mosquitto(port),
            subscribed(port) as messages,
            Hook(port + 1) as hook,
            Command(tmp_path, "watch", f"{camera.url}/snapshot.jpg", *flags) as watch,
        ):

            def published():
                return [json.loads(text) for topic, text in messages if topic.endswith("/events")]

            until(lambda: len(hook.taken) >= 7 <= len(published()))
            assert watch.stop() == 0 and "kept" not in watch.errors()
    for received in hook.taken, published():
        assert [event["event_id"] for event in received] == [e["event_id"] for e in printed]
    assert [topic for topic, _ in messages].count("infida/door/events") == 6


@slow
def test_an_unknown_certificate_is_named(blocks, tmp_path):
    with WebCamera(FLOOR, certificate=certificate(tmp_path)) as server:
        file = cameras_file(tmp_path, [picture(100)] * 3)
        flags = f"--mqtt=mqtts://127.0.0.1:{server.server_port}", f"--webhook={server.url}"
        with Command(tmp_path, "watch", file, blocks.flag, *flags) as watch:
            assert watch.process.wait(60) == 0
    for receiver in "MQTT broker", "webhook":
        problem = "has a certificate that is not trusted (self-signed certificate)"
        assert f"{receiver} at 127.0.0.1:{server.server_port} {problem}" in watch.errors()
