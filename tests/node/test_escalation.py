import json
from statistics import mean

import pytest

from infida_models.storage.store import ModelStore
from tests.live import CATALOG, JPEG, Cluster, chain, real_pair, until
from tests.virtual import Net

SMALL, LARGE = CATALOG["models"]["family"]


def escalating(tmp_path, cloud_fps=100, rtts=(80,), task=(), **settings):
    network = chain(rtts=rtts, tasks=["cats"], **{"alpha": 100, "slot_seconds": 2} | settings)
    network["tasks"][0] |= {"escalate": True, **dict(task)}
    catalog = {"models": {"family": [SMALL, LARGE | {"fps": {"server": cloud_fps}}]}}
    return Net(tmp_path, network, catalog=catalog, limited=True)


def doubts(stream):
    """Of the frames that went up, and of those that stayed."""
    rows = [each.answer["explain"]["escalation"] for each in stream]
    went = [row["doubt"] for row in rows if row["outcome"] == "escalated"]
    return went, [row["doubt"] for row in rows if row["outcome"] != "escalated"]


def test_a_model_comes_to_the_edge_and_answers_first(tmp_path):
    with escalating(tmp_path, slot_seconds=600) as net:
        net.send("edge", 2, 6)
        answer = net.infer("edge").json()
        assert (answer["node"], answer["variant"]) == ("cloud", "large")
        assert (answer["escalated_from"], answer["path"]) == ("small", ["edge", "cloud"])
        first = net.infer("edge", escalate=False).json()
        assert first["node"] == "edge" and "escalated_from" not in first


def test_the_share_that_goes_up_follows_alpha(tmp_path):
    shares = []
    for alpha in (0.3, 3, 100):
        with escalating(tmp_path, alpha=alpha) as net:
            went, stayed = doubts(net.send("edge", 10, 300, explain=True).after(5))
            shares.append(len(went) / (len(went) + len(stayed)))
            assert not (went and stayed) or mean(went) > 3 * mean(stayed)
    assert shares[0] == 0 and 0.2 < shares[1] < 0.5 and shares[2] == 1


@pytest.mark.parametrize("alpha", [30, 1000])
@pytest.mark.parametrize("limit", ["cloud", "link"])
def test_a_limited_way_up_gets_the_most_doubtful_frames(tmp_path, limit, alpha):
    with escalating(tmp_path, cloud_fps=4 if limit == "cloud" else 100, alpha=alpha) as net:
        if limit == "link":
            net.fault(slow=("edge", "cloud"), mbit_s=1)
        image = JPEG + bytes(29_000 * (limit == "link"))
        stream = net.send("edge", 12, 900, image=image, explain=True)
        assert stream.after(3).statuses.keys() == {200}
        went, stayed = doubts(stream.after(15))
        assert 0.2 < len(went) / (len(went) + len(stayed)) < 0.35
        best = sorted(went + stayed)[-len(went) :]
        # At random they would get about half of what the most doubtful have.
        assert sum(went) > 0.85 * sum(best)


@pytest.mark.parametrize(
    "fault", [{"kill": "cloud"}, {"hang": "cloud"}, {"cut": ("edge", "cloud")}], ids=str
)
def test_every_request_is_answered_when_the_better_model_is_lost(tmp_path, fault):
    with escalating(tmp_path) as net:
        net.send("edge", 5, 15)
        stream = net.send("edge", 10, 150, timeout_ms=1000, wait=False)
        net.run(5)
        net.fault(**fault)
        net.run(12)
        assert stream.statuses == {200: 150} and max(each.seconds for each in stream) <= 1
        assert stream.after(9).served_by.keys() == {"edge"}
        assert net.metric("edge", 'infida_first_answers_total{node="edge",outcome="failed"')
        assert net.metric("edge", "infida_requests_total") == 165


def test_the_first_answer_is_given_in_time_for_max_latency(tmp_path):
    with escalating(tmp_path, task={"max_latency_ms": 150}) as net:
        assert net.send("edge", 5, 25).after(3).served_by.keys() == {"cloud"}
        assert net.served_by("edge", max_latency_ms=60) == "edge"
        net.fault(slow=("edge", "cloud"), rtt_ms=400)
        stream = net.send("edge", 5, 25)
        assert stream.served_by == {"edge": 25} and max(each.seconds for each in stream) < 0.15


def test_a_hub_looks_first_for_a_shop_without_memory(tmp_path):
    with escalating(tmp_path, rtts=(5, 80)) as net:
        network = chain(rtts=(5, 80), tasks=["cats"], alpha=100, slot_seconds=2)
        network["nodes"][0]["memory_mb"], network["tasks"][0]["escalate"] = 0, True
        net.write(network)
        answer = net.send("edge", 5, 50)[-1].answer
        assert (answer["escalated_from"], answer["path"]) == ("small", ["edge", "middle", "cloud"])


@pytest.mark.slow
def test_real_answers_are_merged_and_on_one_scale(tmp_path):
    network = real_pair(["tiny-288p", "detr-416p"], memory_mb=100, alpha=10_000, catalog="coco")
    network["tasks"][0] |= {"models": "coco", "escalate": True}
    photo = ModelStore().sample_photo().read_bytes()

    def ask(**parameters):
        return cluster.infer("edge", photo, timeout_ms=60_000, **parameters).json()

    with Cluster(tmp_path, network) as cluster:
        answer = until(lambda: "escalated_from" in (a := ask(explain=True)) and a, 120)
        first = answer["explain"]["escalation"]["first"]
        assert (first["variant"], answer["variant"]) == ("tiny-288p", "detr-416p")
        assert first["detections"] == ask(escalate=False)["detections"]
        scored, raw = (ask(min_accuracy=45, raw_scores=raw)["detections"] for raw in (False, True))
        assert len(raw) >= len(scored) and raw[0]["score"] > scored[0]["score"]
        assert answer["detections"] not in (scored, first["detections"]), json.dumps(answer)
        assert answer["detections"][0]["label"] == scored[0]["label"]
