import numpy as np
import pytest

from infida.network import Model, Site
from infida.node.control.fallbacks import Fallbacks
from infida_models.storage.store import ModelStore
from tests.live import Cluster, Traffic, real_pair, until

MODELS = (
    Model("cats", "small", 30, memory_mb=10, inference_ms=20, capacity_rps=50),
    Model("cats", "medium", 40, memory_mb=30, inference_ms=50, capacity_rps=20),
    Model("cats", "large", 50, memory_mb=40, inference_ms=100, capacity_rps=10),
)


@pytest.mark.parametrize(
    ("rates", "cut_off", "held", "expected"),
    [
        ({"cats": 4}, False, None, "large"),
        ({"cats": 12}, False, "large", "medium"),
        ({"cats": 4}, False, "medium", "medium"),
        ({"cats": 900}, False, None, "small"),
        ({}, False, None, "small"),
        ({"cats": 4}, True, None, "small"),
    ],
)
def test_a_fallback_is_the_best_model_that_keeps_up(rates, cut_off, held, expected):
    site, fallbacks = Site("edge", 100, 2, True, 100, MODELS), Fallbacks()
    fallbacks.review(0, rates, set())
    fallbacks.need("cats", cut_off, 0)
    holding = np.array([model.variant == held for model in MODELS], int)
    copies = fallbacks.added_to(np.zeros(3, int), holding, site)
    assert [MODELS[n].variant for n in np.flatnonzero(copies)] == [expected]


@pytest.mark.slow
def test_an_edge_with_free_memory_takes_what_a_full_repository_refuses(tmp_path):
    # At this alpha no model of the edge can beat the cloud's, so the policy alone loads none.
    network = real_pair(["tiny-288p", "detr-320p"], memory_mb=60, alpha=1000, catalog="coco")
    network["tasks"][0]["models"] = "coco"
    photo = ModelStore().sample_photo().read_bytes()
    with (
        Cluster(tmp_path, network) as cluster,
        Traffic(cluster.url("edge"), clients=12, image=photo) as traffic,
    ):
        until(lambda: traffic.served_by["edge"] and traffic.served_by["cloud"])
        assert "its requests cannot be forwarded" in cluster.log("edge")
