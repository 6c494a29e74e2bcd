"""Home Assistant's MQTT discovery: the messages that make a camera show up there as a device."""

import json
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

from infida.cameras.addresses import slug

_PREFIX = "homeassistant"


def discovery_messages(name: str, topic: str, labels: Iterable[str]) -> dict[str, str]:
    """By topic, for the camera whose own topics start with `topic`."""
    device, counts = slug(topic), {"state_topic": f"{topic}/counts"}
    total = "value_json.values() | sum"
    entities: dict[tuple[str, str], dict[str, Any]] = {
        ("binary_sensor", "occupancy"): {
            "name": "Occupancy",
            "device_class": "occupancy",
            "value_template": f"{{{{ 'ON' if ({total}) else 'OFF' }}}}",
            **counts,
        },
        ("sensor", "objects"): _counter("Objects", total) | counts,
        ("event", "object"): {
            "name": "Object",
            "state_topic": f"{topic}/events",
            "event_types": ["appeared", "left"],
        },
    }
    for label in labels:
        value = f"value_json.get({json.dumps(label, ensure_ascii=False)}, 0)"
        entities["sensor", f"{slug(label)}_count"] = _counter(f"{label} count", value) | counts
    shared = {
        "availability_topic": f"{topic}/availability",
        "device": {"identifiers": [device], "name": name, "manufacturer": "infida"},
        "origin": {"name": "infida", "sw_version": version("infida")},
    }
    return {
        f"{_PREFIX}/{kind}/{device}/{key}/config": json.dumps(
            entity | shared | {"unique_id": f"{device}_{key}"}
        )
        for (kind, key), entity in entities.items()
    }


def _counter(name: str, value: str) -> dict[str, Any]:
    return {
        "name": name[:1].upper() + name[1:],
        "state_class": "measurement",
        "value_template": f"{{{{ {value} }}}}",
    }
