"""A cloud, a hub and shops in virtual time, where every node and client has a key."""

import copy
from functools import partial

from infida.network.keys import NodeKey, client_check, new_node_key
from infida.node.config.credentials import Credentials
from infida.node.config.node_client import NodeClient
from tests.live import JPEG, sites
from tests.virtual import Net

KEYS = {name: NodeKey(new_node_key()[0]) for name in ("cloud", "west", "hub", "a", "b", "new")}


def client(name, **limits):
    return {"name": name, "keys": [client_check(name.encode())], **limits}


def chain(**settings):
    """Shop `a` is below the hub, and `b` is below both regions. Only the regions hold models."""
    nodes = {"cloud": {}, "west": {}} | {name: {"memory_mb": 0} for name in ("hub", "a", "b")}
    nodes = {name: keys | {"keys": [KEYS[name].check]} for name, keys in nodes.items()}
    links = [("a", "hub", 5), *((n, r, 20) for n in ("hub", "b") for r in ("cloud", "west"))]
    network = sites(nodes, links, inject_rtt=False, slot_seconds=60)
    for task in network["tasks"]:
        task["repository"] = ["cloud", "west"]
    clients = [client("ops", operator=True), client("till"), client("door")]
    return network | {"clients": clients} | settings


def edited(network, **nodes):
    """None removes a node. The shop of a removed hub gets links to the regions."""
    network = copy.deepcopy(network)
    gone = {name for name, keys in nodes.items() if keys is None}
    kept = (node for node in network["nodes"] if node["name"] not in gone)
    network["nodes"] = [node | nodes.get(node["name"], {}) for node in kept]
    network["links"] = [link for link in network["links"] if not gone & {*link["between"]}]
    if "hub" in gone:
        network["links"] += [{"between": ["a", region]} for region in ("cloud", "west")]
    return network


class Chain(Net):
    def __init__(self, folder, network=None, **options):
        keys = {name: key for name, key in KEYS.items() if name != "new"}
        super().__init__(folder, network or chain(), node_keys=keys, **options)

    def as_client(self, client, node, path="/infer"):
        method, body = ("POST", JPEG) if path.startswith("/infer") else ("GET", b"")
        return self.request(node, method, path, body, **{"x-api-key": client})

    def as_node(self, name, node, path="/peer/status", body=b"", key=None, receiver=None):
        credentials = Credentials(name, None, KEYS[key or name])
        receiver = node if receiver is None else receiver
        dial = partial(NodeClient, credentials=credentials, receiver=receiver)
        return self.request(node, "POST" if body else "GET", path, body, dial)

    def rows(self, node):
        return self.as_client("ops", node, "/status").json()["nodes"]

    def problems(self, node):
        return "\n".join(self.rows(node)[node]["problems"])
