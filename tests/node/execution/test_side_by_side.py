"""A CPU gives a lone image all its cores, and a crowd of images one each."""

import math
import threading
from dataclasses import replace

import pytest
import yaml

from infida.node.config.settings import Settings
from infida.node.execution.backlog import RunTimes
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.device import DeviceWorker
from infida.node.execution.measuring import node_device
from infida.node.execution.slowdown import Slowdown
from infida_models.runtime.devices import open_device
from infida_models.runtime.engine import Engine
from infida_models.vision.results import Wanted
from tests.live import real_pair, until
from tests.models.toys import colour_model, colour_variant, plain
from tests.node.test_fair_queue import FLOOD

TWO_CORES = replace(open_device("cpu", 2), side_by_side=2)


class Gated(Engine):
    """Says when a run has begun, and lets one end for each `release` of `may_end`."""

    def __init__(self, folder):
        path = colour_model(folder / "colours.onnx")
        super().__init__(colour_variant(path), path, TWO_CORES, batch=4)
        self.runs, self._began, self.may_end = [], threading.Semaphore(0), threading.Semaphore(0)

    def run(self, prepared, one_thread=False):
        self.runs.append("core" if one_thread else "whole")
        self._began.release()
        assert self.may_end.acquire(timeout=30)
        return super().run(prepared, one_thread)

    def after(self, more):
        """All runs so far, once that many more have begun."""
        assert all(self._began.acquire(timeout=30) for _ in range(more))
        return self.runs


def send(worker, engine, *colours):
    images = [engine.prepare(plain(colour)) for colour in colours]
    return [
        (image, worker.submit(FLOOD, engine, image, RunTimes(1, 1), math.inf)[0])
        for image in images
    ]


def test_waiting_images_get_a_core_each_and_a_lone_one_gets_the_device(tmp_path):
    engine, worker = Gated(tmp_path), DeviceWorker(DecodingQueue(1), Slowdown(), 2)
    sent = send(worker, engine, "red")
    assert engine.after(1) == ["whole"]
    sent += send(worker, engine, "green", "blue", "red")
    engine.may_end.release()
    assert engine.after(2) == ["whole", "core", "core"]
    engine.may_end.release()
    assert engine.after(1) == ["whole", "core", "core", "core"]
    engine.may_end.release(2)
    ran = [job.result(30) for _, job in sent]
    labels = [
        engine.finish(image, [run.raw], Wanted(0.5)).classes[0].label
        for (image, _), run in zip(sent, ran, strict=True)
    ]
    assert labels == ["red", "green", "blue", "red"]
    assert [run.share for run in ran] == [1, 0.5, 0.5, 0.5]
    assert ran[1].began >= ran[0].began + ran[0].seconds


def test_the_last_image_of_a_crowd_takes_what_is_left_of_a_larger_device(tmp_path):
    engine, worker = Gated(tmp_path), DeviceWorker(DecodingQueue(1), Slowdown(), 4)
    send(worker, engine, "red")
    engine.after(1)
    crowd = [job for _, job in send(worker, engine, *["red"] * 4)]
    engine.may_end.release()
    assert engine.after(4) == ["whole", *["core"] * 4]
    engine.may_end.release(3)
    until(lambda: worker._cores_taken == 1)
    [(_, last)] = send(worker, engine, "red")
    assert engine.after(1)[-1] == "whole"
    engine.may_end.release(2)
    assert [job.result(30).share for job in [*crowd, last]] == [0.25] * 4 + [0.75]


def test_images_whose_clients_have_gone_make_no_crowd(tmp_path):
    engine, worker = Gated(tmp_path), DeviceWorker(DecodingQueue(1), Slowdown(), 2)
    send(worker, engine, "red")
    engine.after(1)
    (_, wanted), *gone = send(worker, engine, "green", "blue", "red")
    assert all(job.cancel() for _, job in gone)
    engine.may_end.release(2)
    assert wanted.result(30).share == 1
    assert engine.runs == ["whole", "whole"]


def test_a_failed_run_gives_its_cores_back(tmp_path):
    engine, worker = Gated(tmp_path), DeviceWorker(DecodingQueue(1), Slowdown(), 2)
    engine.close()
    engine.may_end.release(6)
    failures = [job.exception(30) for _, job in send(worker, engine, *["red"] * 6)]
    assert {str(failure) for failure in failures} == {"'colours' is unloaded"}


@pytest.mark.parametrize(
    ("memory_mb", "threads", "runs"), [(None, 4, 4), (None, 1, 1), (500, 4, 1)]
)
def test_only_a_node_without_a_budget_spends_memory_on_it(tmp_path, memory_mb, threads, runs):
    network = real_pair(["tiny-288p"], memory_mb=memory_mb)
    network["nodes"][0]["threads"] = threads
    (source := tmp_path / "network.yaml").write_text(yaml.safe_dump(network))
    settings = Settings(str(source), "edge")
    assert node_device(settings, settings.load_network()).side_by_side == runs
