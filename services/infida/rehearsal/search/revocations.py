"""Rehearsing an edit that takes rights away, beside refused changes, full disks and restarts.

The drawn network gets keys everywhere, and some of its nodes follow a URL. The checks play the
thief: they call each node with what was taken away.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from random import Random

from infida.network import Network
from infida.network.keys import NodeKey
from infida.node.config.credentials import Credentials
from infida.node.config.node_client import NodeClient
from infida.node.config.settings import host_label
from infida.rehearsal.machine import URL, Machine
from infida.rehearsal.search import files
from infida.rehearsal.search.cases import as_network
from infida.rehearsal.search.files import Keys
from infida.rehearsal.world import Setup, World
from infida_base.http.client import HttpClient

APPLIED_SECONDS = 10.0
"""No removed right may work this long after the file has reached the nodes that have one."""
_STOLEN = "stolen"
_IMAGE = b"\xff\xd8\xff\xe0 must stay"
_BURST = 4
_REFUSED_EDITS = ("nothing", "edge threads", "server threads", "compute", "model")


@dataclass(frozen=True)
class Revocation:
    before: Network
    after: Network
    node_keys: dict[str, NodeKey]
    followers: dict[str, str]
    """Each of these nodes follows the node that it maps to."""
    full_disks: list[str]
    refused_edit: str

    def __str__(self) -> str:
        return (
            f"with {self.refused_edit} refused, followers {[*self.followers]} "
            f"and full disks at {self.full_disks}"
        )


def draw_revocation(network: Network, seed: int) -> Revocation:
    rng, before = Random(f"{seed} revocation"), network.spec.as_keys()
    source = next(iter(network.nodes))
    stolen = {"name": _STOLEN, "device": "edge", "memory_mb": 0}
    link = {"between": (_STOLEN, before["nodes"][0]["name"])}
    nodes = [
        node | {"keys": [files.node_key(position).check]}
        for position, node in enumerate([*before["nodes"], stolen])
    ]
    # A repository's budget was drawn for the tasks that it had, and one more is added here.
    for node in nodes:
        if node["device"] == "server":
            node.pop("memory_mb", None)
    before |= {
        "nodes": nodes[:-1],
        "tasks": [*before["tasks"], before["tasks"][0] | {"name": "new"}],
    }
    after = before | {
        "clients": [
            files.client("app"),
            files.client("rotated") | {"keys": files.client("successor")["keys"]},
            files.client("narrowed") | {"tasks": ["new"]},
            files.client("slowed") | {"rps": 0.01},
        ],
        "tasks": [before["tasks"][0] | {"stay_at_site": True}, *before["tasks"][1:]],
    }
    names = ("app", "removed", "rotated", "narrowed", "slowed")
    before |= {"nodes": nodes, "links": [*before["links"], link]}
    before |= {"clients": [*map(files.client, names)]}
    refused_edit = rng.choice(_REFUSED_EDITS)
    old, new = as_network(before, network.catalog), _with_refused(refused_edit, after, network)
    node_keys = {
        each.name: files.node_key(position)
        for position, node in enumerate(old.spec.nodes)
        for each in node.expanded()
    }
    edge = [name for name, node in new.nodes.items() if node.device == "edge"]
    followers = {name: source for name in edge if rng.random() < 0.7}
    if "hub" in edge and rng.random() < 0.5:
        followers |= {name: "hub" for name in followers if name != "hub"}
    full_disks = [name for name in new.nodes if rng.random() < 0.3]
    return Revocation(old, new, node_keys, followers, full_disks, refused_edit)


def _with_refused(edit: str, keys: Keys, network: Network) -> Network:
    if edit.endswith("threads"):
        device = edit.partition(" ")[0]
        nodes = [n | {"threads": 7} if n["device"] == device else n for n in keys["nodes"]]
        keys = keys | {"nodes": nodes}
    elif edit == "compute":
        keys = keys | {"compute": "shared" if keys.get("compute") else "per-model"}
    changed = as_network(keys, network.catalog)
    if edit == "model":
        # No repository has figures for these models, as if it lacked their files.
        families = {
            name: tuple(variant.model_copy(update={"fps": {}}) for variant in variants)
            for name, variants in network.catalog.families.items()
        }
        return replace(changed, catalog=replace(network.catalog, families=families))
    return changed


def check_revocation(network: Network, seed: int, policy: str) -> list[str]:
    """Return the rules that the seed's revocation broke."""
    case = draw_revocation(network, seed)
    with World.of(Setup(case.before, seed, policy, node_keys=case.node_keys)) as world:
        for name, followed in case.followers.items():
            world.machines[name].follows = followed
        if not world.start():
            return [f"{case}, the network never became ready"]
        thief = _Thief(world, case)
        broken = [f"before the edit, {each}" for each in thief.failures_before()]
        for name in case.after.nodes:
            machine = world.machines[name]
            machine.disk.is_full = name in case.full_disks
            if name not in case.followers:
                machine.disk.network = case.after
        world.run(APPLIED_SECONDS)
        world.wires.on_write = thief.note_write
        broken += [each for name in case.after.nodes for each in thief.gains_at(name)]
        broken += _after_restart_without_uplink(world, case, thief)
        events = world.timeline.events
        broken += [
            f"{e.node} raised {e.text.splitlines()[-1]}" for e in events if e.kind == "crash"
        ]
    return [f"{case}, {each}" for each in broken[:1]]


def _after_restart_without_uplink(world: World, case: Revocation, thief: "_Thief") -> Iterator[str]:
    restarted = [world.machines[name] for name in case.followers if name not in case.full_disks]
    for name in set(case.followers) & set(case.full_disks):
        if not _warns_of_restart(world.machines[name]):
            yield f"{name} does not say what a restart would lose"
    if not restarted:
        return
    for machine in world.machines.values():
        machine.kill()
    # Each starts alone, so that it has only its own copy.
    for machine in restarted:
        machine.start()
        if not world.run_until(partial(getattr, machine, "node"), APPLIED_SECONDS):
            yield f"{machine.name} did not start from its copy"
        else:
            yield from (f"after a restart, {each}" for each in thief.gains_at(machine.name))
        machine.kill()


def _warns_of_restart(machine: Machine) -> bool:
    sources = machine.node.problem_sources if machine.node else []
    return any("a restart" in line and "would lose" in line for find in sources for line in find())


class _Thief:
    def __init__(self, world: World, case: Revocation) -> None:
        self._world, self._case = world, case
        self._task = case.before.written_tasks[0]
        self._source = next(iter(case.before.nodes))
        self._left_site = False

    def failures_before(self) -> Iterator[str]:
        """A right that never worked would show nothing by not working."""
        if self._infer(self._source, "removed") in (401, 403):
            yield "a client's key did not work"
        if self._call_as_stolen(self._source) != 200:
            yield "a node's key did not work"

    def gains_at(self, node: str) -> Iterator[str]:
        for client, status in ("removed", 401), ("rotated", 401), ("narrowed", 403):
            if (got := self._infer(node, client)) != status:
                yield f"the key of '{client}' got {got} at {node}"
        if 429 not in [self._infer(node, "slowed") for _ in range(_BURST)]:
            yield f"a lower rate does not hold at {node}"
        if self._call_as_stolen(node) != 401:
            yield f"a removed node is let in at {node}"
        if self._infer(node, "successor") in (401, 403):
            yield f"a key that has replaced another does not work at {node}"
        if self._left_site:
            yield f"an image with stay_at_site left {node}"

    def note_write(self, sender: str, receiver: str, data: bytes) -> None:
        site_of = self._case.before.sites.site_of
        if sender and data.endswith(_IMAGE):
            self._left_site |= site_of[sender] != site_of[receiver]

    def _infer(self, node: str, client: str) -> int:
        dial = partial(HttpClient, headers={"x-api-key": files.client_key(client)})
        return self._status(dial, node, b"POST", f"/infer?task={self._task}&timeout_ms=1000")

    def _call_as_stolen(self, node: str) -> int:
        credentials = Credentials(_STOLEN, None, self._case.node_keys[_STOLEN])
        dial = partial(NodeClient, credentials=credentials, receiver=node)
        return self._status(dial, node, b"GET", "/peer/status")

    def _status(self, dial: Callable[[str], HttpClient], node: str, verb: bytes, path: str) -> int:
        async def ask() -> int:
            http = dial(URL.format(name=host_label(node)))
            try:
                body = _IMAGE if verb == b"POST" else b""
                return (await http.request(http.message(verb, path.encode(), body)))[0]
            finally:
                http.close()

        return self._world.loop.run_until_complete(ask())
