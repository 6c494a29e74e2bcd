import json

import pytest

from infida.node.exchange.errors import CutOff
from infida.node.peers.forwarding import read_answer

ANSWER = {"task": "t", "variant": "v", "node": "n", "accuracy": 50, "timing_ms": {"total": 1.5}}


def read(content):
    return read_answer("hop", "t", 200, json.dumps(content).encode())


def test_an_answer_is_passed_on_with_fields_that_this_release_does_not_know():
    assert json.loads(read(ANSWER | {"new": [1]}).to_json()) == ANSWER | {"new": [1]}


@pytest.mark.parametrize(
    "fault", [{"timing_ms": {}}, {"timing_ms": 3}, {"accuracy": "high"}, {"node": ["n"]}]
)
def test_an_answer_that_could_not_be_counted_is_the_hops_fault(fault):
    assert isinstance(read(ANSWER | fault), CutOff)
