"""The files that nodes and watchers keep for themselves, beside saved state and profiles.

`pin.py` runs this on the source of a release, with INFIDA_HOME at that release's folder.
"""

import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from infida.cameras.delivery.broker import Broker
from infida.cameras.delivery.store import EventStore, Message
from infida.cameras.delivery.webhook import Webhook
from infida.network import load_network
from infida.network.keys import NodeKey
from infida.network.parts import Parts
from infida.network.reach import Reach
from infida.node.config.copies import Copies
from infida.node.config.ports import PortOffsets
from infida.node.execution.stand_ins import WorkingVariants
from infida.node.planning.state import StateFile
from infida.node.status.directory import Entry
from infida.node.status.last_seen import LastSeenFile
from infida_base import clock
from tests.node.audits.test_audits import both, shops

NODE_KEY, CLIENT_KEY = "infida-node-" + "0" * 64, b"infida-client-for-tests"
FOLLOWED_URL = "https://east-1.example.com/infida"
WEBHOOK, BROKER = "https://hooks.example.com/secret", "mqtt://broker.example.com/shop"
EVENTS = {
    "webhook": [Message("", '{"type": "appeared", "id": 1}'), Message("", '{"type": "left"}')],
    "mqtt": [Message("shop/gate/events", '{"type": "entered", "zone": "café"}')],
}


def installed_network(folder):
    """The release's network at a fixed path, because the names of its records follow the path."""
    return replace(load_network(folder / "network.yaml"), path=Path("/etc/infida/network.yaml"))


def event_files():
    webhook = Webhook(WEBHOOK)
    webhook.close()
    return {"webhook": webhook.store_path, "mqtt": Broker.parse(BROKER).store_path}


def write(folder):
    network = installed_network(folder)
    state = StateFile(network, "gate").path
    LastSeenFile(state.with_suffix(".seen")).write({"till": Entry(clock.now(), 0, 0, None)})
    variants = {
        task: tuple(v.placed(network.path.parent, v.class_names) for v in network.variants(task))
        for task in network.written_tasks
    }
    WorkingVariants(state.with_suffix(".models")).replace(variants)
    # The nodes were in the other order when they got their ports.
    PortOffsets().of(network.with_settings(nodes=network.spec.nodes[::-1]), 8000)

    part, copies = Parts(Reach(network), "east-1", 8000).of("gate"), Copies.of(FOLLOWED_URL, "gate")
    copies.load(part, 8000)
    copies.keep(part)

    for kind, path in event_files().items():
        store = EventStore(path, most=10)
        store.add(EVENTS[kind])
        store.close()

    with tempfile.TemporaryDirectory() as scratch, shops(Path(scratch)) as net:
        both(net, 30)
        saved = net.world.machines["hard"].disk.read()
    (folder / "audited-state.json").write_text(json.dumps(saved.model_dump()))
    (folder / "proof.txt").write_text(NodeKey(NODE_KEY).proof("gate", "west"))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
