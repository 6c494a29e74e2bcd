import threading

from infida.network.schema import TaskSpec
from infida.node.scheduling.fair_queue import FairQueue, FairThreads


def task(name, priority=0):
    return TaskSpec(name=name, models="family", repository="cloud", priority=priority)


FLOOD, OTHER, ALARM = task("flood"), task("other"), task("alarm", 1)


def filled(*rows):
    queue = FairQueue()
    for spec, count, work in rows:
        for _ in range(count):
            queue.add(spec, work, spec.name[0])
    return queue


def order(queue):
    return "".join(queue.pop() for _ in range(queue.size))


def test_a_higher_priority_goes_first_and_equals_share_the_work():
    assert order(filled((FLOOD, 4, 10), (OTHER, 4, 5), (ALARM, 2, 50))) == "aafoofooff"


def test_the_work_ahead_is_what_would_really_go_first():
    queue = filled((FLOOD, 50, 10), (ALARM, 1, 3))
    assert [queue.ahead(spec, 10) for spec in (ALARM, OTHER, FLOOD, None)] == [3, 13, 503, 503]


def test_a_task_that_comes_one_item_at_a_time_does_not_starve_a_flood():
    queue, served = filled((FLOOD, 20, 1), (OTHER, 1, 1)), ""
    for _ in range(20):
        served += (item := queue.pop())
        if item == "o":
            queue.add(OTHER, 1, "o")
    assert served.count("f") == 10


def test_threads_take_an_alarm_before_the_flood_that_came_earlier():
    threads, release, ran = FairThreads(1, "test"), threading.Event(), []
    started = threading.Event()
    threads.submit(FLOOD, lambda: started.set() or release.wait(30))
    assert started.wait(30)
    calls = [threads.submit(spec, ran.append, spec.name) for spec in (FLOOD, FLOOD, ALARM)]
    release.set()
    assert [call.result(30) for call in calls] == [None] * 3 and ran[0] == "alarm"
