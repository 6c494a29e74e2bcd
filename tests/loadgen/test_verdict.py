from collections import Counter

import pytest

from infida_loadgen.sender import NOT_SENT
from infida_loadgen.tally import Tally
from infida_loadgen.verdict import limit_of, next_step

BUSY = "every model that could serve the task is busy"


@pytest.mark.parametrize(
    ("counts", "limit"),
    [
        ({}, "none"),
        ({"refusals": Counter({BUSY: 5})}, "none"),
        ({"refusals": Counter({BUSY: 500}), "late": 300}, "models"),
        ({"refusals": Counter({BUSY: 5, "the link to hub cannot carry more images": 50})}, "links"),
        ({"refusals": Counter({"the node is overloaded": 50})}, "nodes"),
        ({"refusals": Counter({"no node that can be reached has a model": 50})}, "faults"),
        ({"failures": Counter({"HTTP 500": 50})}, "faults"),
        ({"failures": Counter({NOT_SENT: 50})}, "generator"),
        ({"late": 50}, "generator"),
    ],
)
def test_the_limit_is_the_cause_of_most_lost_requests(counts, limit):
    assert limit_of(Tally(scheduled=1000, **counts)) == limit


@pytest.mark.parametrize(
    ("limit", "flags", "expected"),
    [
        ("models", ["--rps", "7500", "--task", "a b"], "infida load --task 'a b' --rps 110 "),
        ("links", ["--rps=7500"], "infida load --rps 110 "),
        ("none", [], "infida load --rps 15000 "),
        ("generator", ["--rps=9", "--processes", "2"], "infida load --rps=9 --processes 3 "),
        ("faults", ["--rps=9"], "infida status --url http://a:1 "),
        ("models", ["--traffic", "log.csv"], "infida status --url http://a:1 "),
    ],
)
def test_the_next_command_keeps_the_other_flags(limit, flags, expected):
    result = {"limit": limit, "ok": 3000, "achieved_rps": 151.0, "offered_rps": 7480.0}
    assert next_step(result, ["infida", "load", *flags], "http://a:1", 2).startswith(expected)
