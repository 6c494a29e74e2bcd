"""Requests with tiles, on real nodes in virtual time. An emulated frame has four tiles."""

from collections import Counter

import pytest

from infida.node.exchange.answer import Answer, ModelRun
from infida.node.exchange.query import Query
from infida.node.peers.wire import Details
from infida_models.vision.results import Detection, ImageSize, Prediction
from tests.live import CATALOG, chain
from tests.virtual import Net

SMALL, LARGE = CATALOG["models"]["family"]


def pair(tmp_path, holds=("cats/small",), small=(), large=(), task=(), **settings):
    network = chain(rtts=(80,), tasks=["cats"], **settings)
    network["tasks"][0] |= dict(task)
    catalog = {"models": {"family": [SMALL | dict(small), LARGE | dict(large)]}}
    return Net(tmp_path, network, catalog=catalog, holds={"edge": [*holds]}, limited=True)


def outcomes(stream):
    return Counter((e.answer.get("tiles"), e.answer.get("tiles_skipped")) for e in stream)


@pytest.mark.parametrize(
    ("of_task", "of_request", "tiles"),
    [(None, None, 0), (None, True, 4), (True, None, 4), (True, False, 0), (False, True, 4)],
)
@pytest.mark.parametrize("holds", [["cats/small"], []])
def test_the_request_decides_and_else_its_task(tmp_path, of_task, of_request, tiles, holds):
    with pair(tmp_path, holds, task={"tiles": of_task}) as net:
        parameters = {} if of_request is None else {"tiles": of_request}
        answer = net.infer("edge", **parameters).json()
        assert (answer["tiles"], answer.get("tiles_skipped")) == (tiles, None)
        assert answer["timing_ms"]["inference"] == pytest.approx(10 * (1 + tiles), abs=1.5)


def test_routing_and_explain_count_the_time_of_every_run(tmp_path):
    with pair(tmp_path, small={"fps": {"edge": 25, "server": 500}}) as net:
        assert net.served_by("edge") == "edge"
        answer = net.infer("edge", tiles=True, explain=True).json()
        rows = {row["node"]: row for row in answer["explain"]["options"]}
        assert answer["node"] == "cloud" and {row["tiles"] for row in rows.values()} == {4}
        assert (rows["edge"]["inference_ms"], rows["cloud"]["inference_ms"]) == (200, 50)


def test_tiles_share_a_batch_and_the_node_below_knows_that(tmp_path):
    large = {"fps": {"server": 400}, "batch": {"server": 8}}
    with pair(tmp_path, holds=[], large=large) as net:
        table = net.node("edge").tables["cats"]
        assert [table.details_of(option).batch for option in table.options] == [8]
        answer = net.infer("edge", tiles=True, max_latency_ms=130).json()
        assert answer["tiles"] == 4 and answer["timing_ms"]["inference"] <= 41


def test_tiles_give_way_to_a_latency_limit(tmp_path):
    with pair(tmp_path) as net:
        answer = net.infer("edge", tiles=True, max_latency_ms=30).json()
        assert (answer["node"], answer["tiles"], answer["tiles_skipped"]) == ("edge", 0, "no time")
        assert answer["timing_ms"]["total"] < 30


@pytest.mark.parametrize("entry", ["edge", "cloud"])
@pytest.mark.parametrize("fps", [100, 2])
def test_a_busy_node_leaves_out_tiles_before_it_refuses(tmp_path, entry, fps):
    large = {"fps": {"server": fps}}
    with pair(tmp_path, holds=[], large=large, alpha=100) as net:
        stream = net.send(entry, 0.6 * fps, round(40 * 0.6 * fps), tiles=True)
        assert set(stream.statuses) == {200}
        counts = outcomes(stream)
        assert counts.keys() == {(4, None), (0, "busy")}
        # The time that is left over is enough for the tiles of one request in six.
        assert counts[4, None] > 0.12 * len(stream)
        net.run(10)
        assert outcomes(net.send(entry, fps / 6, 5, tiles=True)) == {(4, None): 5}


def test_a_flood_with_tiles_gets_as_many_answers_as_one_without(tmp_path):
    answered = []
    for tiles in (False, True):
        with pair(tmp_path) as net:
            answered.append(net.send("edge", 600, 4800, tiles=tiles).after(3).statuses[200])
    assert answered[1] > 0.95 * answered[0]


def test_a_second_look_has_tiles_if_the_first_had(tmp_path):
    with pair(tmp_path, task={"escalate": True, "tiles": True}, alpha=1000) as net:
        for parameters, tiles in ({}, 4), ({"tiles": False}, 0):
            answers = [each.answer for each in net.send("edge", 2, 6, **parameters)]
            assert {(a.get("escalated_from"), a["tiles"]) for a in answers} == {("small", tiles)}


def test_a_higher_priority_runs_between_two_tiles(tmp_path):
    network = chain(rtts=(80,))
    network["tasks"][1]["priority"] = 1
    catalog = {"models": {"family": [LARGE | {"fps": {"edge": 1, "server": 10}}]}}
    with Net(tmp_path, network, catalog=catalog, limited=True) as net:
        tiled = net.send("cloud", 1, 1, tiles=True, wait=False)
        net.run(0.05)
        assert net.infer("cloud", task="dogs").json()["timing_ms"]["total"] < 200
        assert net.until(lambda: tiled)[0].answer["tiles"] == 4


@pytest.mark.parametrize(("tiles", "capacity_rps"), [(False, 100), (True, 20)])
def test_placement_knows_how_many_requests_a_model_can_take(tmp_path, tiles, capacity_rps):
    with pair(tmp_path, slot_seconds=2) as net:
        net.send("edge", 5, 30, tiles=tiles)
        policy = net.node("edge").slots.policy
        (small,) = (model for model in policy.site.models if model.variant == "small")
        assert small.capacity_rps == capacity_rps
        assert sum(policy.usage.arrived.values()) == pytest.approx(10, abs=1)


@pytest.mark.parametrize(
    "parameters",
    [{"tiles": "maybe"}, {"max_detections": 0}, {"max_detections": 2.5}, {"max_overlap": 2}],
)
def test_a_wrong_value_is_refused_by_name(tmp_path, parameters):
    with pair(tmp_path) as net:
        response = net.infer("edge", **parameters)
        assert response.status_code == 400 and next(iter(parameters)) in response.json()["error"]
        # Earlier releases ignored this name, although it is like `tiles`.
        assert net.infer("edge", title="gate").status_code == 200


def test_tiles_give_way_to_a_timeout_that_the_queue_would_make_them_miss(tmp_path):
    with pair(tmp_path, holds=[], large={"fps": {"server": 5.5}}, alpha=100) as net:
        net.burst("cloud", 2, wait=False)
        net.run(0.01)
        answer = net.infer("cloud", tiles=True, timeout_ms=1000).json()
        assert (answer.get("tiles"), answer.get("tiles_skipped")) == (0, "no time")


def test_an_idle_model_here_runs_the_tiles_that_a_busy_one_above_would_skip(tmp_path):
    with pair(tmp_path, large={"fps": {"server": 10}}, alpha=100) as net:
        net.send("cloud", 5, 150, tiles=True, wait=False)
        net.run(5)
        assert outcomes(net.send("edge", 1, 10, tiles=True)) == {(4, None): 10}


def test_a_second_look_that_was_too_busy_for_tiles_is_still_used(tmp_path):
    task, large = {"escalate": True, "tiles": True}, {"fps": {"server": 10}}
    with pair(tmp_path, task=task, large=large, alpha=1000) as net:
        stream = net.send("edge", 5, 100)
        escalated = sum("escalated_from" in each.answer for each in stream)
        assert escalated == net.metric("cloud", "infida_inferences_total") > 90
        assert outcomes(stream) == {(4, None): 100}


def test_a_cloud_that_is_too_old_for_tiles_is_named_and_still_gives_second_looks(tmp_path):
    with pair(tmp_path, task={"escalate": True, "tiles": True}, alpha=1000) as net:
        cloud = net.node("edge").upstream.peers["cloud"]
        cloud.details_of = lambda task, offer: Details(offer.node, offer.variant, tiles=False)
        answer = net.infer("edge", min_accuracy=70).json()
        assert (answer["node"], answer["tiles_skipped"]) == ("cloud", "old node")
        assert {each.answer.get("escalated_from") for each in net.send("edge", 2, 6)} == {"small"}


def answer_with(boxes, tiles):
    found = Prediction(ImageSize(99, 99), [Detection("cat", 0.8, box) for box in boxes])
    return Answer.of(ModelRun(found, 0, 1, tiles=tiles), "cats", "small", 50, ["edge"])


@pytest.mark.parametrize(("tiles", "score"), [(4, 0.4), (0, 0.8)])
def test_a_better_model_lowers_a_small_box_only_if_it_had_tiles_too(tiles, score):
    better = answer_with([], tiles)
    better.take_over(answer_with([(1, 1, 3, 3)], 4), True, Query())
    assert ([each.score for each in better.prediction().detections], better.tiles) == ([score], 4)


def test_a_list_is_cut_although_an_old_node_on_the_way_dropped_the_limit():
    answer = answer_with([(n, 1, n + 1, 3) for n in range(50)], 0)
    answer.complete_from_peer(5)
    assert len(answer.prediction().detections) == 5 and answer.prediction().truncated
