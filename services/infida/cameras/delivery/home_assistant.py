"""Home Assistant's MQTT discovery: the messages that make a camera show up there as a device."""

import json
import re
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from typing import Any, get_args

from infida.cameras.addresses import slug, slugs
from infida.cameras.delivery.store import NEWS_TOPIC
from infida.cameras.reports import NewsType
from infida.cameras.scene.events import EventType
from infida.cameras.scene.objects import Counts

_PREFIX = "homeassistant"
STATUS_TOPIC = f"{_PREFIX}/status"
"""Home Assistant says `online` here when it has connected, and `offline` when it stops."""
SUBSCRIBING_SECONDS = 2.0
"""After `online`, it still has to read the discovery messages and subscribe."""
_TOTAL = "value_json.values() | sum"

_Entity = tuple[str, str, dict[str, Any]]
"""An entity's kind, its key within the device, and its settings."""


class Device:
    """The Home Assistant device of the camera whose own topics start with `topic`."""

    def __init__(self, name: str, topic: str, has_snapshots: bool) -> None:
        self._id = slug(topic)
        self._topic = topic
        self._has_snapshots = has_snapshots
        self._shared = {
            "device": {"identifiers": [self._id], "name": name, "manufacturer": "infida"},
            "origin": {"name": "infida", "sw_version": version("infida")},
        }

    def messages(self, labels: Iterable[str], counts: Counts | None) -> dict[str, str]:
        """Return the discovery messages by topic. `counts` gives the names of zones and lines."""
        messages = {}
        for kind, key, entity in (*self._of_camera(labels), *self._of_shapes(counts)):
            settings = entity | self._shared | {"unique_id": f"{self._id}_{key}"}
            # A camera that is off or lost is unavailable, but these two must still work.
            if key not in ("enabled", "camera"):
                settings["availability_topic"] = f"{self._topic}/availability"
            messages[f"{_PREFIX}/{kind}/{self._id}/{key}/config"] = json.dumps(settings)
        return messages

    def _of_camera(self, labels: Iterable[str]) -> Iterator[_Entity]:
        topic = self._topic
        counts = f"{self._topic}/counts"
        yield "binary_sensor", "occupancy", _occupancy("Occupancy", counts)
        yield "sensor", "objects", _counter("Objects", counts, _TOTAL)
        events = {"state_topic": f"{topic}/events", "event_types": get_args(EventType)}
        yield "event", "object", {"name": "Object", **events}
        news = {"state_topic": f"{topic}/{NEWS_TOPIC}", "event_types": get_args(NewsType)}
        yield "event", "camera", {"name": "Camera", "entity_category": "diagnostic", **news}
        switch = {"state_topic": f"{topic}/enabled", "command_topic": f"{topic}/enabled/set"}
        yield "switch", "enabled", {"name": "Enabled", **switch}
        if self._has_snapshots:
            image = {"image_topic": f"{topic}/snapshot", "content_type": "image/jpeg"}
            yield "image", "snapshot", {"name": "Last event", **image}
        for label in labels:
            value = f"value_json.get({json.dumps(label, ensure_ascii=False)}, 0)"
            yield "sensor", f"{slug(label)}_count", _counter(f"{label} count", counts, value)

    def _of_shapes(self, counts: Counts | None) -> Iterator[_Entity]:
        zones, lines = (counts.zones, counts.lines) if counts else ({}, {})
        for name, key in zip(zones, slugs([*zones]), strict=True):
            topic = f"{self._topic}/zones/{key}"
            yield "binary_sensor", f"zone_{key}_occupied", _occupancy(f"{name} occupied", topic)
            yield "sensor", f"zone_{key}_objects", _counter(f"{name} objects", topic, _TOTAL)
        for name, key in zip(lines, slugs([*lines]), strict=True):
            for way in lines[name]:
                topic = f"{self._topic}/lines/{key}"
                value = f"value_json.get('{way}', 0)"
                counter = _counter(f"{name} crossings {way}", topic, value)
                yield "sensor", f"line_{key}_{way}", counter | {"state_class": "total_increasing"}


def discovery_topics(topic: str) -> str:
    """Return a filter for all discovery messages of the camera whose topics start with `topic`."""
    return f"{_PREFIX}/+/{slug(topic)}/+/config"


def is_of_a_shape(topic: str) -> bool:
    """Return whether this is the topic of a zone's or a line's discovery message."""
    return bool(re.fullmatch(rf"{_PREFIX}/\w+/[^/]+/(zone|line)_[^/]+(?<!_count)/config", topic))


def _occupancy(name: str, topic: str) -> dict[str, Any]:
    return _sensor(name, topic, f"'ON' if ({_TOTAL}) else 'OFF'") | {"device_class": "occupancy"}


def _counter(name: str, topic: str, value: str) -> dict[str, Any]:
    return _sensor(name, topic, value) | {"state_class": "measurement"}


def _sensor(name: str, topic: str, value: str) -> dict[str, Any]:
    name = name[:1].upper() + name[1:]
    return {"name": name, "state_topic": topic, "value_template": f"{{{{ {value} }}}}"}
