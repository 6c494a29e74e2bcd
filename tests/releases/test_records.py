"""The records that a release's nodes and watchers kept are found and read whole today."""

import json
import shutil

import pytest

from infida.cameras.delivery.store import EventStore
from infida.network.keys import NodeKey, client_check, is_signed, old_statement
from infida.node.config.copies import Copies
from infida.node.config.ports import PortOffsets
from infida.node.execution.stand_ins import WorkingVariants
from infida.node.planning.state import SavedState, StateFile
from infida.node.status.last_seen import LastSeenFile
from infida_base import clock
from tests.node.audits.test_audits import audit, shops
from tests.releases import records
from tests.releases.checkouts import HERE
from tests.releases.test_stored_data import assert_contains


@pytest.fixture(params=sorted(path.parent.name for path in HERE.glob("*/audited-state.json")))
def stored(request, tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / request.param, tmp_path / "stored")
    monkeypatch.setenv("INFIDA_HOME", str(folder / "home"))
    return folder


@pytest.fixture
def network(stored):
    return records.installed_network(stored)


def test_waiting_events_are_found_in_their_order(stored):
    for kind, path in records.event_files().items():
        store, found = EventStore(path, most=10), []
        while message := store.oldest():
            found.append((message.topic, message.body))
            store.remove(message)
        store.close()
        assert found == [(each.topic, each.body) for each in records.EVENTS[kind]]


def test_a_node_knows_when_another_was_last_seen(network):
    path = StateFile(network, "gate").path.with_suffix(".seen")
    age = clock.wall() - json.loads(path.read_text())["seen"]["till"]
    entry = LastSeenFile(path).read()["till"]
    assert clock.now() - entry.made == pytest.approx(max(age, 0), abs=5)


def test_the_variants_that_last_worked_are_known(network):
    working = WorkingVariants(StateFile(network, "gate").path.with_suffix(".models")).by_task
    assert {task: [v.model_dump() for v in found] for task, found in working.items()} == {
        task: [v.model_dump() for v in network.variants(task)] for task in network.written_tasks
    }


def test_nodes_keep_their_ports(network):
    offsets = {"west": 0, "east-1": 1, "east-2": 2, "till": 3, "gate": 4}
    assert PortOffsets().of(network, 8000) == offsets


def test_a_follower_starts_from_its_copy(network):
    copies = Copies.of(records.FOLLOWED_URL, "gate")
    copy = copies.load(copies.good(), 8000)
    assert (copy.spec.tasks, copy.spec.clients) == (network.spec.tasks, network.spec.clients)
    assert copy.task_fingerprint == network.task_fingerprint


def test_keys_still_fit_the_file(stored, network):
    (check,) = network.nodes["gate"].keys
    assert NodeKey(records.NODE_KEY).check == check
    assert is_signed((stored / "proof.txt").read_bytes(), check, old_statement("gate", "west"))
    assert network.spec.clients[0].keys == (client_check(records.CLIENT_KEY),)


def test_a_node_goes_on_from_its_saved_audits(stored, tmp_path):
    then = SavedState.model_validate_json((stored / "audited-state.json").read_bytes())
    with shops(tmp_path) as net:
        machine = net.world.machines["hard"]
        machine.kill()
        machine.disk.write(then)
        machine.start()
        net.until(lambda: machine.node and machine.node.slots.policy)
        assert_contains(json.loads(json.dumps(machine.node.auditor.state())), then.audits)
        assert audit(net, "hard")["small"]["samples"] > 10
