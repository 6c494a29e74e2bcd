"""A status that a node below carries from one region to another, and cannot forge."""

import contextlib
import re

import orjson
from pydantic import ValidationError

from infida.api.keys.nodes import NodeKeys
from infida.network.keys import is_signed, status_statement
from infida.node.config.node_client import NONCE_PATTERN
from infida.node.status.directory import Entry
from infida.node.status.messages import STATUS, SignedStatus, Status, Summary
from infida_base import clock


def signed(keys: NodeKeys, status: Status, nonce: str) -> SignedStatus | None:
    """Return this node's status for the node that chose the nonce, if this node has a key."""
    node, key = keys.credentials.node, keys.credentials.key
    if key is None or not re.fullmatch(NONCE_PATTERN, nonce):
        return None
    text = orjson.dumps({**status, "events": []}).decode()
    return {
        "nonce": nonce,
        "text": text,
        "signature": key.sign(status_statement(node, nonce, text)),
    }


def verified(keys: NodeKeys, statuses: dict[str, SignedStatus]) -> dict[str, Summary]:
    """Return those statuses that their own nodes have signed for this one, not long ago."""
    found, nodes = {}, keys.reach.network.nodes
    for name, status in statuses.items():
        if name not in nodes or not keys.nonces.holds(status["nonce"]):
            continue
        said = status_statement(name, status["nonce"], status["text"])
        if any(is_signed(status["signature"].encode(), check, said) for check in nodes[name].keys):
            with contextlib.suppress(ValidationError):
                entry = Entry.of(STATUS.validate_json(status["text"]), 0.0)
                found[name] = entry.as_summary(clock.now())
    return found
