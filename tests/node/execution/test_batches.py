"""Models that take as long for a batch as for one image, on emulated and on real workers."""

import math
import threading
from collections import Counter
from types import SimpleNamespace

import pytest

from infida.network.schema import TaskSpec
from infida.node.execution.accelerator import AcceleratorWorker
from infida.node.execution.backlog import Backlog, RunTimes
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.device import DeviceWorker
from infida.node.execution.slowdown import Slowdown
from tests.live import chain, until
from tests.node.test_task_keys import p99_ms, with_keys
from tests.virtual import Net

PADDED = RunTimes(lone_ms=40, image_ms=10, batch=4)


def task(name, priority=0):
    return TaskSpec(name=name, models="family", repository="cloud", priority=priority)


def busy_cloud(tmp_path, tasks, **keys_by_task):
    """Each batch takes 80 ms."""
    figures = {"memory_mb": 100, "fps": {"edge": 1, "server": 200}, "batch": {"server": 16}}
    catalog = {"models": {"family": [{"name": "only", "accuracy": 50, **figures}]}}
    network = with_keys(chain(rtts=(20,), tasks=tasks, memory_mb=0), **keys_by_task)
    for each in network["tasks"]:
        each["own_copy"] = True
    return Net(tmp_path, network, catalog=catalog, limited=True)


@pytest.mark.parametrize("entry", ["cloud", "edge"])
@pytest.mark.parametrize("models", [1, 2, 6])
def test_several_busy_models_get_the_rate_of_one(tmp_path, models, entry):
    tasks = [f"task-{number}" for number in range(models)]
    with busy_cloud(tmp_path, tasks) as net:
        stream = net.send(entry, 400, 6000, tasks).after(7)
        answered = Counter(each.answer["task"] for each in stream if each.status == 200)
        assert answered.total() / 8 > 0.9 * 200
        assert min(answered.values()) > 0.75 * max(answered.values())


def test_a_priority_task_waits_for_one_batch_at_most(tmp_path):
    with busy_cloud(tmp_path, ["a", "b", "alarm"], alarm={"priority": 1}) as net:
        net.send("cloud", 400, 4000, ["a", "b"], wait=False)
        alarms = net.send("cloud", 3, 27, ["alarm"])
        assert alarms.statuses == {200: 27} and p99_ms(alarms) < 2 * 80 + 3
        assert {each.answer["batch"] for each in alarms} == {1}


def test_a_lone_image_is_booked_as_the_whole_batch_that_it_takes():
    backlog, waits = Backlog(), []
    for _ in range(5):
        backlog.add(task("a", priority=1), PADDED, 0)
        waits.append([backlog.ahead_ms(each, 40, 1) for each in (task("b"), task("a", 1))])
    # Its own task's next image would ride in the batch that is not full.
    assert waits == [[40, 0], [40, 0], [40, 0], [40, 40], [80, 40]]
    assert [RunTimes(20, 10, 4).of(n) for n in (1, 4, 5)] == [20, 40, 60]


def test_a_long_line_also_waits_for_the_images_that_other_tasks_will_bring():
    backlog, times = Backlog(), RunTimes(10, 10)
    # The other task keeps half of the device busy, with never more than one image waiting.
    for step in range(500):
        backlog.add(task("steady"), times, step / 50)
        backlog.remove(task("steady"), times)
    for _ in range(30):
        backlog.add(task("burst"), times, 10)
    assert backlog.ahead_ms(task("burst"), 10, 10) == pytest.approx(600, rel=0.15)
    assert backlog.ahead_ms(task("burst"), 10, 20) == 300


class View(str):
    """Stands in for a prepared image. A capital letter is a wide one."""

    @property
    def shape(self):
        return (2, 1) if self.isupper() else (1, 1)


class Model:
    """Stands in for an engine, and notes the order of its steps."""

    batch, variant = 4, SimpleNamespace(name="only")

    def __init__(self, steps, may_end):
        self._steps, self._may_end = steps, may_end

    def upload(self, images):
        self._steps.append(("upload", "".join(images)))
        return SimpleNamespace(images=images, execute=lambda: self.run(images))

    def run(self, images, one_thread=False):
        self._steps.append(("run", "".join(images)))
        assert self._may_end.acquire(timeout=30)
        return images

    def download(self, batch, images):
        return batch.images


@pytest.fixture(params=[DeviceWorker, AcceleratorWorker])
def device(request):
    worker, steps, may_end = request.param(DecodingQueue(1), Slowdown()), [], threading.Semaphore(0)
    models = {name: Model(steps, may_end) for name in "xyz"}

    def send(images, model, priority=0):
        """Each image is a letter, which also names its task."""
        return [
            worker.submit(task(image, priority), models[model], [View(image)], PADDED, math.inf)[0]
            for image in images
        ]

    def runs():
        return [images for step, images in steps if step == "run"]

    send("-", "z")
    until(runs)
    yield SimpleNamespace(send=send, runs=runs, steps=steps, may_end=may_end)
    may_end.release(100)


def test_a_batch_is_filled_from_all_the_waiting_images_of_its_model(device):
    jobs = [job for _ in range(4) for pair in ("ax", "by", "cx") for job in device.send(*pair)]
    device.may_end.release(100)
    assert "".join(job.result(30).raw for job in jobs) == "abc" * 4
    assert device.runs()[1:] == ["acac", "bbbb", "acac"]


def test_a_batch_has_one_shape(device):
    jobs = device.send("aAaAaA", "x")
    device.may_end.release(100)
    assert "".join(job.result(30).raw for job in jobs) == "aAaAaA"
    assert device.runs()[1:] == ["aaa", "AAA"]


def test_no_image_passes_a_higher_priority_to_fill_a_batch(device):
    jobs = device.send("lll", "x") + device.send("h", "x", 1) + device.send("i", "y", 1)
    device.may_end.release(100)
    assert all(job.result(30) for job in jobs)
    assert device.runs()[1:] == ["h", "i", "lll"]


@pytest.mark.parametrize("device", [AcceleratorWorker], indirect=True)
def test_the_next_batch_is_uploaded_during_the_run_and_still_gives_way(device):
    jobs = device.send("aaaabbbbc", "x")
    device.may_end.release()
    until(lambda: len(device.steps) == 5)
    assert device.runs() == ["-", "abca"] and device.steps.count(("upload", "baba")) == 1
    jobs += device.send("h", "y", 1)
    device.may_end.release(100)
    assert all(job.result(30) for job in jobs)
    assert device.runs()[2:] == ["h", "baba", "b"]


def test_a_late_images_own_tiles_do_not_count_as_others_that_wait():
    worker, may_end = DeviceWorker(DecodingQueue(1), Slowdown()), threading.Semaphore(9)
    jobs = worker.submit(task("a"), Model([], may_end), [*map(View, "abcde")], PADDED, stale_at=0)
    assert "".join(job.result(30).raw for job in jobs) == "abcde"
