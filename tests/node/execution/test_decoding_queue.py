"""A node whose device is faster than its decoders."""

import asyncio
import threading
import time
from time import monotonic

import pytest
import yaml
from PIL import Image

from infida.node.config.credentials import Credentials
from infida.node.config.settings import Settings
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.device import DeviceWorker
from infida.node.execution.queues import Queue
from infida.node.execution.slowdown import Slowdown
from infida.node.node import Node
from tests.live import Cluster, Traffic, real_pair, until
from tests.models.toys import colour_model, colour_variant, encoded
from tests.node.test_fair_queue import FLOOD


def use_cpu_for_20_ms(image):
    began = time.thread_time()
    while time.thread_time() < began + 0.02:
        pass


async def slow_decoders():
    decoding = DecodingQueue(2)
    for _ in range(40):
        await decoding.decode(FLOOD, use_cpu_for_20_ms, b"")
    return decoding


def test_waiting_for_a_decoder_is_the_queues_wait_and_can_fill_it():
    async def run():
        decoding, queue, release = await slow_decoders(), Queue(), threading.Event()
        queue.workers.append(DeviceWorker(decoding, Slowdown()))
        assert decoding.capacity_rps == pytest.approx(100, rel=0.1)
        waits, jobs = [], []
        for count in (1, 20, 100):
            jobs += [decoding.decode(FLOOD, lambda _: release.wait(30), b"") for _ in range(count)]
            waits.append(queue.lane(FLOOD).wait_ms(monotonic()))
        release.set()
        await asyncio.gather(*jobs)
        return [*waits, queue.lane(FLOOD).wait_ms(monotonic())]

    assert asyncio.run(run()) == pytest.approx([0, 200, float("inf"), 0], rel=0.1)


def own_network(folder):
    variant = colour_variant(colour_model(folder / "colours.onnx"))
    entry = variant.model_dump(mode="json", exclude_unset=True, exclude={"class_names"})
    catalog = {"models": {"a": [entry | {"labels": "rgb"}]}, "labels": {"rgb": ["r", "g", "b"]}}
    network = real_pair([], catalog="catalog.yaml", memory_mb=100)
    network["tasks"] = [{"name": "colours", "models": "a", "repository": "cloud"}]
    return network, catalog


def test_placement_sees_no_more_capacity_than_the_decoders_have(tmp_path):
    for name, content in zip(("network", "catalog"), own_network(tmp_path), strict=True):
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(content))
    settings = Settings(str(tmp_path / "network.yaml"), "edge", fresh=True)

    async def run():
        node = Node(settings, network := settings.load_network(), Credentials("edge", "secret"))
        node.runtime._decoding = await slow_decoders()
        await node.runtime.measure_variants(network)
        node.adopt(network)
        await node.slots._end_slot(early=False)
        node.upstream.close()
        return node.slots.policy.site.models[0].capacity_rps

    assert asyncio.run(run()) == pytest.approx(100, rel=0.1)


@pytest.mark.slow
def test_a_node_that_cannot_decode_all_refuses_the_rest_in_time(tmp_path):
    network, catalog = own_network(tmp_path)
    network |= {"nodes": [network["nodes"][1] | {"threads": 1}], "links": []}
    large = encoded(Image.new("RGB", (3000, 3000), "red"))
    with (
        Cluster(tmp_path, network, catalog=catalog) as cluster,
        Traffic(cluster.url("cloud"), clients=40, image=large) as traffic,
    ):
        until(lambda: traffic.statuses[503] > 10 and traffic.statuses[200] > 20)
    assert set(traffic.statuses) == {200, 503}
