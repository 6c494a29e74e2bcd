import asyncio

import pytest

from infida.network import Model
from infida.node.execution.pool import Loadable, Pool
from infida_models.catalog import Variant


def item(task, variant="v", memory_mb=60, pinned=False):
    model = Model(task, variant, 50, memory_mb, 10, 100)
    return Loadable(model, Variant(name=variant, accuracy=50), pinned)


class Bench:
    """A pool whose loads end when the test says so."""

    def __init__(self):
        self.steps, self.broken = [], set()
        self.may_finish = asyncio.Event()
        self.may_finish.set()
        self.pool = Pool(self.load, lambda task: None)

    async def load(self, item):
        steps = self.steps
        steps.append(f"load {item} with {self.pool.used_mb:g} booked")
        await self.may_finish.wait()
        if item in self.broken:
            raise RuntimeError("no memory")

        class Runner:
            worker = object()

            async def close(self):
                steps.append(f"close {item}")

        return Runner()

    async def hold(self, *items, budget_mb=100):
        self.pool.hold(dict.fromkeys(items, 1), budget_mb, lambda item, loading: "asked")
        for _ in range(20):
            await asyncio.sleep(0)

    async def until(self, condition):
        async with asyncio.timeout(10):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.005)


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def bench():
    bench = Bench()
    running = asyncio.create_task(bench.pool.run())
    yield bench
    running.cancel()


pytestmark = pytest.mark.anyio
A, B = item("a"), item("b")


async def test_memory_is_booked_first_and_the_model_offered_last(bench):
    bench.may_finish.clear()
    await bench.hold(A)
    assert (bench.steps, bench.pool.offered) == (["load a/v with 60 booked"], {})
    bench.may_finish.set()
    await bench.until(lambda: A in bench.pool.offered)


async def test_a_replacement_waits_for_running_requests_and_the_unload(bench):
    await bench.hold(A)
    copy = bench.pool.offered[A].copies[0]
    copy.running = 1
    await bench.hold(B)
    assert (len(bench.steps), bench.pool.offered, bench.pool.used_mb) == (1, {}, 60)
    copy.running = 0
    await bench.until(lambda: B in bench.pool.offered)
    assert bench.steps[1:] == ["close a/v", "load b/v with 60 booked"]


async def test_what_does_not_fit_is_not_loaded(bench):
    await bench.hold(A, B)
    assert (list(bench.pool.offered), bench.pool.used_mb) == ([A], 60)


async def test_a_failed_load_returns_its_memory_and_is_tried_again_later(bench):
    bench.broken.add(A)
    await bench.hold(A)
    await bench.hold(A)
    assert (len(bench.steps), bench.pool.used_mb) == (1, 0)
    bench.broken.clear()
    await bench.until(lambda: A in bench.pool.offered)


async def test_a_model_that_fails_on_a_request_is_withdrawn_and_comes_back(bench):
    await bench.hold(A)
    bench.pool.report_failure(bench.pool.offered[A].copies[0], RuntimeError("device lost"))
    assert A not in bench.pool.offered
    await bench.until(lambda: bench.pool.used_mb == 0)
    await bench.until(lambda: A in bench.pool.offered)


@pytest.mark.parametrize(
    ("budget_mb", "order"), [(120, ["load", "close"]), (100, ["close", "load"])]
)
async def test_a_repository_model_stays_until_its_successor_is_warm_if_both_fit(
    bench, budget_mb, order
):
    await bench.hold(item("a", "old", pinned=True), budget_mb=budget_mb)
    await bench.hold(item("a", "new", pinned=True), budget_mb=budget_mb)
    assert [step.split()[0] for step in bench.steps[1:]] == order


async def test_memory_that_is_being_freed_counts_as_room_for_the_successor(bench):
    await bench.hold(item("a", "old", pinned=True), B, budget_mb=120)
    await bench.hold(item("a", "new", pinned=True), budget_mb=120)
    assert bench.steps[2:] == ["close b/v", "load a/new with 120 booked", "close a/old"]


async def test_a_lowered_budget_takes_over_once_the_excess_is_gone(bench):
    await bench.hold(A, B, budget_mb=120)
    copy = bench.pool.offered[B].copies[0]
    copy.running = 1
    await bench.hold(A, budget_mb=60)
    assert (bench.pool.used_mb, bench.pool.budget_mb) == (120, 120)
    copy.running = 0
    await bench.until(lambda: (bench.pool.used_mb, bench.pool.budget_mb) == (60, 60))
