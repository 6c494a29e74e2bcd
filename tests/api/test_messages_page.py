"""docs/messages.md must name every route, header and field that nodes send each other."""

import dataclasses
import re
from typing import get_args, get_type_hints

import pytest

from infida.api.faces.peers import _ROUTES
from infida.network.parts import Part
from infida.node.audits.trips import Findings
from infida.node.config.credentials import NODE_HEADER, PROOF_HEADER, SECRET_HEADER
from infida.node.config.follower import NETWORK_ROUTE
from infida.node.exchange.query import Query
from infida.node.peers.wire import DIGEST_HEADER, RHYTHM_HEADER, Advert, ProbeBatch
from infida.node.status.messages import Question, Receipt, Summaries, View
from infida.placement.messages import Reply
from infida_base.http.responses import REQUEST_ID_HEADER
from tests.live import ROOT

PAGE = (ROOT / "docs" / "messages.md").read_text()
# The text under each title, up to the next title.
SECTIONS = dict(re.findall(r"^#+ ([^\n]*)\n(.*?)(?=^#|\Z)", PAGE, re.MULTILINE | re.DOTALL))
MESSAGES = (Advert, ProbeBatch, Reply, Findings, Part, Summaries, Receipt, Question, View)
# A type is described under its own name, unless it is listed here.
TITLES = {
    "Agreement": "Audit",
    "Event": "Status",
    "AuditWork": "Status",
    "Figures": "Audit",
    "SecondLooks": "Source",
    "SourceRow": "Source",
    "Spent": "Source",
    "TrialRow": "Trial",
    "Finding": "Findings",
    "Hop": "Peer",
    "InputSize": "Input size",
    "LoadedModel": "Status",
    "Prediction": "Findings",
    "ProbeBatch": "Probe batch",
    "Quote": "Rung and quote",
    "Receipt": "Summaries and receipt",
    "Recent": "Recent traffic",
    "Rung": "Rung and quote",
    "Summaries": "Summaries and receipt",
    "Watched": "Watch",
    "WorkRow": "Status",
}
# docs/api.md describes these, since a client gets them too.
PUBLIC = {"ClassScore", "Detection", "ImageSize"}


def fields_of(kind):
    if hasattr(kind, "model_fields"):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    return get_type_hints(kind)


def types_in(*hints):
    """Return our own types that these hints use, at any depth."""
    found = set()
    for hint in hints:
        found |= types_in(*get_args(hint))
        is_ours = isinstance(hint, type) and hint.__module__.startswith("infida")
        if is_ours and hint.__name__ not in PUBLIC:
            found |= {hint} | types_in(*fields_of(hint).values())
    return found


WIRE_TYPES = {kind.__name__: kind for kind in types_in(*MESSAGES)}


def missing_from(text, names):
    return [name for name in names if f"`{name}`" not in text]


def test_each_peer_route_has_a_section_and_no_other_route_has():
    routes = {f"`{method} {path}`" for method, path in [*_ROUTES, ("GET", NETWORK_ROUTE)]}
    assert {title.replace("KEY", "") for title in SECTIONS if "/peer/" in title} == routes


def test_nested_types_are_found():
    assert {"Offer", "Quote", "Watched", "Status", "Agreement", *TITLES} <= WIRE_TYPES.keys()


@pytest.mark.parametrize("name", sorted(WIRE_TYPES))
def test_each_field_is_in_the_section_of_its_message(name):
    assert missing_from(SECTIONS[TITLES.get(name, name)], fields_of(WIRE_TYPES[name])) == []


def test_each_parameter_of_a_forwarded_request_is_named():
    parameters = [field.name for field in dataclasses.fields(Query) if field.init]
    assert missing_from(SECTIONS["`POST /peer/infer`"], parameters) == []


def test_each_header_is_named():
    headers = [
        NODE_HEADER,
        PROOF_HEADER,
        SECRET_HEADER,
        RHYTHM_HEADER,
        DIGEST_HEADER,
        REQUEST_ID_HEADER.decode(),
    ]
    assert missing_from(PAGE, [*headers, "x-infida-left-ms", "x-infida-rtt-ms"]) == []
