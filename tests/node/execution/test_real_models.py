"""Real models on live nodes: memory, batching, files from upstream, and the user's own."""

import asyncio
import math
import os
import shutil
import sys
import threading
from statistics import median
from time import monotonic

import psutil
import pytest
import yaml

from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Query
from infida.node.execution.backlog import RunTimes
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.device import DeviceWorker
from infida.node.execution.onnx_runner import OnnxRunner
from infida.node.execution.slowdown import Slowdown
from infida.node.scheduling.fair_queue import FairThreads
from infida_models.profiling.profiles import Profile
from infida_models.runtime.devices import open_device
from infida_models.runtime.engine import Engine
from infida_models.storage.store import ModelStore
from infida_models.vision.results import Wanted
from tests.gpus import detector_for, network_for
from tests.live import JPEG, Cluster, Traffic, infida, real_pair, until
from tests.node.test_fair_queue import FLOOD
from tests.proxy import proxy

EVENTS = "infida_model_events_total"


@pytest.mark.slow
def test_200_loads_and_unloads_under_traffic_fail_nothing_and_leak_nothing(tmp_path):
    network = real_pair(["tiny-288p"], tasks=("a", "b"), memory_mb=50, slot_seconds=0.1)
    network["tasks"][1]["own_copy"] = True
    cluster = Cluster(tmp_path, network, "--policy=tests.policies:Restless")
    used, resident = [], {}
    with cluster, Traffic(cluster.url("edge"), ["a", "b"], clients=1) as traffic:
        edge = psutil.Process(cluster.processes["edge"].pid)

        def evictions():
            allocation = cluster.get("edge", "/allocation").json()
            used.append(allocation["used_mb"])
            count = cluster.metric("edge", f'{EVENTS}{{event="evict"')
            if allocation["loaded"]:
                resident[count] = edge.memory_info().rss / 2**20
            return count

        until(lambda: evictions() >= 200, 280)
    assert set(traffic.statuses) == {200}, traffic.errors
    assert traffic.served_by["edge"] > 10
    assert 25 < max(used) <= 50
    early = median(size for count, size in resident.items() if 10 < count < 60)
    late = median(size for count, size in resident.items() if count > 150)
    assert late < early + 10


def test_waiting_images_share_a_batch_and_a_bad_one_fails_alone(tiny_288p):
    engine = Engine(tiny_288p, ModelStore().locate(tiny_288p), open_device("cpu", 1), batch=4)
    photo, release = ModelStore().sample_photo().read_bytes(), threading.Event()
    worker = DeviceWorker(DecodingQueue(4), Slowdown())

    async def burst(codecs):
        copy = OnnxRunner(engine, Profile(30, 50, 40, 100, 4), worker, Slowdown(), worker.threads)
        worker.threads.submit(release.wait, 30)
        runs = [asyncio.Future() for _ in range(3)]
        for image, run in zip((photo, photo[:200], JPEG), runs, strict=True):
            copy.start(image, FLOOD, Query(min_score=0.4), run.set_result)
        copy.start(photo, FLOOD, Query(min_score=0.4), pytest.fail).cancel()
        # They are booked as one full batch, before any of them has had a turn.
        assert worker.wait_ms(worker._head_began, FLOOD, 25) == 100
        await asyncio.wait(runs, return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wrap_future(codecs.submit(FLOOD, int))
        await asyncio.sleep(0)
        release.set()
        return await asyncio.gather(*runs)

    worker.decoding.threads = FairThreads(1, "codecs")
    street, broken, pattern = asyncio.run(burst(worker.decoding.threads))
    assert "bus" in [found.label for found in street.prediction.detections]
    assert isinstance(broken, RequestError) and broken.status == 400
    assert vars(pattern.prediction.image) == {"width": 96, "height": 96}
    assert street.inference_ms == pattern.inference_ms
    assert worker.wait_ms(0, FLOOD, 25) == 0


def test_what_is_queued_is_priced_again_when_the_device_slows_down():
    worker = DeviceWorker(DecodingQueue(4), timings := Slowdown())
    for booking in range(10):
        worker.book(FLOOD, RunTimes(10, 10), booking)
    timings.observe("v", measured_ms=30, profiled_ms=10)
    # Late enough for the first of the ten to be due.
    assert worker.wait_ms(monotonic() + 60, FLOOD, 10) == pytest.approx(9 * 12)


def test_images_that_have_waited_too_long_make_way_but_the_last_few_run(tiny_288p):
    engine = Engine(tiny_288p, ModelStore().locate(tiny_288p), open_device("cpu", 1))
    worker, release = DeviceWorker(DecodingQueue(4), Slowdown()), threading.Event()
    worker.threads.submit(release.wait)
    stale_at = [math.inf, 0, 0, 0, 0, 0]
    jobs = [
        worker.submit(FLOOD, engine, engine.prepare(JPEG), RunTimes(1, 1), moment)[0]
        for moment in stale_at
    ]
    release.set()
    statuses = [error.status if (error := job.exception(60)) else 200 for job in jobs]
    assert statuses == [200, 503, 503, 200, 200, 200]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a priority for each thread")
def test_the_device_gives_way_to_the_event_loop():
    before = os.nice(0)
    assert DeviceWorker(DecodingQueue(4), Slowdown()).threads.submit(os.nice, 0).result() == min(
        19, before + 5
    )
    assert os.nice(0) == before


@pytest.mark.slow
def test_a_node_with_an_empty_cache_gets_its_model_over_a_bad_link(
    tmp_path, tiny_288p, infida_home
):
    store, ranges = ModelStore(tmp_path / "edge"), []
    store.models_dir.mkdir(parents=True)
    (unused := store.models_dir / "unused.onnx").write_bytes(bytes(30 << 20))
    unused.with_suffix(".edge.fetched").touch()
    (anothers := store.models_dir / "another-nodes.onnx").write_bytes(bytes(30 << 20))
    (infida_home / "profiles").mkdir(exist_ok=True)
    (store.root / "profiles").symlink_to(infida_home / "profiles")

    def corrupt_then_cut_then_pass(request, body):
        if not request.path.startswith("/peer/models/"):
            return body
        ranges.append((request.headers["range"], store.cache_path(tiny_288p).exists()))
        return {1: body[:-4] + b"oops", 2: body[:1000]}.get(len(ranges), body)

    network = real_pair(["tiny-288p"], memory_mb=100)
    network["nodes"][0]["disk_mb"] = 40
    cluster = Cluster(tmp_path, network)
    with proxy(cluster.port("cloud"), cluster.base_port + 9, corrupt_then_cut_then_pass):
        cluster.start("cloud", f"--port={cluster.base_port + 9}")
        cluster.start("edge", env={"INFIDA_HOME": str(store.root)})
        with cluster:
            until(lambda: cluster.served_by("edge") == "edge")
            assert "refused a corrupt copy of 'tiny-288p' from cloud" in cluster.log("edge")
    assert ranges == [("bytes=0-", False), ("bytes=0-", False), ("bytes=1000-", False)]
    assert store.locate(tiny_288p).read_bytes() == ModelStore().locate(tiny_288p).read_bytes()
    assert anothers.exists() and not unused.exists()
    assert not (store.root / "downloads").exists()


@pytest.mark.slow
def test_a_full_disk_or_a_deleted_cache_keeps_the_model_that_an_outage_needs(
    tmp_path, tiny_288p, infida_home
):
    (home := tmp_path / "edge").mkdir()
    (infida_home / "profiles").mkdir(exist_ok=True)
    (home / "profiles").symlink_to(infida_home / "profiles")
    network = real_pair(["tiny-416p", "tiny-288p"], memory_mb=200, slot_seconds=3600)
    network["nodes"][0]["disk_mb"] = 30
    cluster = Cluster(tmp_path, network)
    cluster.start("edge", env={"INFIDA_HOME": str(home)})
    with cluster:
        until(lambda: "raise its disk_mb" in cluster.log("edge"), 120)
        until(lambda: cluster.get("edge", "/readyz").is_success)
        cluster.freeze("cloud")
        shutil.rmtree(ModelStore(home).models_dir)
        until(lambda: "which an outage needs" in "".join(cluster.status("edge")["problems"]))
        cluster.thaw("cloud")
        until(lambda: not cluster.status("edge")["problems"], 120)
        cluster.kill("cloud")
        photo = ModelStore().sample_photo().read_bytes()
        answer = until(lambda: (r := cluster.infer("edge", photo)).is_success and r.json())
        assert (answer["node"], answer["variant"]) == ("edge", "tiny-288p")


def test_cuda_without_a_gpu_is_a_clear_refusal_to_start(tmp_path):
    network = real_pair(["tiny-288p"])
    network["nodes"][1]["device"] = "cuda:99"
    (tmp_path / "network.yaml").write_text(yaml.safe_dump(network))
    result = infida("node", tmp_path / "network.yaml", "cloud")
    assert (result.returncode, "Traceback" in result.stderr) == (2, False)
    assert "device 'cuda:99' cannot be used" in result.stderr


@pytest.mark.gpu
def test_a_gpu_node_serves_the_detections_of_a_cpu(tmp_path, gpu):
    (network, catalog), photo = network_for(gpu), ModelStore().sample_photo().read_bytes()
    with Cluster(tmp_path, network, catalog=catalog) as cluster:
        answer = cluster.infer("edge", photo, min_score=0.05).json()
        assert cluster.status("cloud")["device"].startswith(gpu.name)
    engine = Engine(variant := detector_for(gpu), ModelStore().locate(variant), open_device("cpu"))
    best, found = engine.predict(photo, Wanted(0.05)).detections[0], answer["detections"][0]
    assert (found["label"], found["score"]) == (best.label, pytest.approx(best.score, abs=0.02))


def own_network(**settings):
    network = real_pair([], catalog="own.yaml", **settings)
    network["tasks"] = [{"name": "task", "models": "custom", "repository": "cloud"}]
    return network


def add_model(folder, *arguments):
    result = infida("models", "import", *arguments, "--catalog", folder / "own.yaml", "--threads=1")
    assert result.returncode == 0, result.stderr


def test_squeezenet_calls_the_kitten_a_tabby_through_a_forwarding_node(tmp_path, data):
    onnx = data / "onnx"
    flags = [
        "--channels=bgr",
        "--pixels=0-255",
        "--resize=stretch",
        "--layout=probabilities",
        "--accuracy=58",
    ]
    add_model(
        tmp_path, onnx / "SqueezeNet_fp16.onnx", "--labels", onnx / "squeezenet-labels.txt", *flags
    )
    with Cluster(tmp_path, own_network()) as cluster:
        answer = cluster.infer("edge", (onnx / "kitten_224.png").read_bytes()).json()
    assert (answer["path"], answer["detections"]) == (["edge", "cloud"], [])
    assert answer["classes"][0]["label"].startswith("tabby")
    assert answer["classes"][0]["score"] == pytest.approx(0.93, abs=0.02)


@pytest.mark.slow
def test_a_mixed_family_is_served_and_follows_alpha_and_new_weights(tmp_path, data):
    fastest, measure = (
        data / "yolo-fastest" / "yolo-fastest-1.1",
        ["--data", data / "coco" / "instances.json"],
    )
    add_model(
        tmp_path,
        f"{fastest}.cfg",
        f"{fastest}.weights",
        "--labels=coco",
        "--name=fastest",
        *measure,
    )
    add_model(tmp_path, "yolov4-tiny", "--size=416", "--name=tiny", *measure)
    add_model(tmp_path, data / "onnx" / "yolox_nano.onnx", "--labels=coco", "--name=nano", *measure)
    family = yaml.safe_load((tmp_path / "own.yaml").read_text())["models"]["custom"]
    best = max(family, key=lambda variant: variant["accuracy"])["name"]
    assert best != "fastest"

    def serving():
        answer = cluster.infer("edge").json()
        return answer.get("node"), answer.get("variant"), answer.get("accuracy")

    with (
        Cluster(tmp_path, own_network(alpha=0, memory_mb=200)) as cluster,
        Traffic(cluster.url("edge"), clients=1) as traffic,
    ):
        until(lambda: serving()[:2] == ("edge", "fastest"))
        cluster.write(own_network(alpha=1000, memory_mb=200))
        until(lambda: serving()[:2] == ("edge", best))
        add_model(
            tmp_path,
            f"{fastest}-xl.cfg",
            f"{fastest}-xl.weights",
            "--labels=coco",
            f"--name={best}",
            "--accuracy=99",
            "--replace",
        )
        until(lambda: serving() == ("edge", best, 99))
    assert set(traffic.statuses) == {200}, traffic.errors
