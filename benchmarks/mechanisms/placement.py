"""A scenario for each mechanism of placement. It is rehearsed where queues or waits matter."""

from functools import partial

from benchmarks.mechanisms.routing import CLOUD, ONE_MODEL, shop_and_cloud
from benchmarks.mechanisms.runs import COST, LOADED, UNANSWERED, Case, Stream, rehearsed, simulated
from benchmarks.scenarios import catalog, network
from infida.network import Network, load_network
from infida.simulation import Scenario
from infida_base.workloads.traffic import ZIPF_EXPONENT, Popularity
from tests.simulation.networks import build

SLOTS_PER_SHIFT = 20


def zipf(rps, seconds, tasks):
    """The shop's requests, with the first task as the most popular."""
    weights = {task: task**-ZIPF_EXPONENT for task in range(1, tasks + 1)}
    total = sum(weights.values())
    return [Stream("shop", rps * w / total, 0, seconds, task) for task, w in weights.items()]


def full_cloud(seed):
    net = shop_and_cloud(400, 40, tasks=3, alpha=100, slot_seconds=20)
    return rehearsed(net, seed, zipf(20, 40, 3))


def first_requests_with_needs(seed):
    keys = ONE_MODEL | {"max_latency_ms": 150}
    net = shop_and_cloud(400, 200, tasks=2, task_keys=keys, slot_seconds=60, load_ms=3000)
    return rehearsed(net, seed, [Stream("shop", 1, 10, 40), Stream("shop", 1, 20, 40, task=2)])


def traffic_starts(seed):
    net = shop_and_cloud(200, 300, task_keys=ONE_MODEL, slot_seconds=60, load_ms=1000)
    return rehearsed(net, seed, [Stream("shop", 5, 0, 60)])


def busy_shop_near_a_hub(seed):
    nodes = {"shop": {"memory_mb": 1024}, "hub": {"memory_mb": 1024}, "cloud": CLOUD}
    net = network(nodes, [("shop", "hub", 30), ("hub", "cloud", 400)], 4, alpha=10)
    return rehearsed(net, seed, zipf(25, 40, 4), since=10)


def nearly_full_models(seed):
    net = shop_and_cloud(
        1200, 300, tasks=3, task_keys=ONE_MODEL, compute="per-model", slot_seconds=10
    )
    return rehearsed(net, seed, [Stream("shop", 9, 0, 50, task) for task in (1, 2, 3)], since=20)


def small_shops_start(seed):
    net = build(
        [(38.7, 40, 14), (37.3, 24, 45), (34.4, 32, 29), (33, 18, 66)],
        {"a": 56, "b": 56, "hub": 60, "cloud": None},
        [("a", "hub", 12), ("b", "hub", 12), ("hub", "cloud", 55)],
        dict.fromkeys("uvwxyz", 1),
        compute="shared",
        slot_seconds=2,
    )
    return simulated(Scenario.generate(net, rps=10, slots=80, seed=seed))


def paper(seed, rps, slots, since, popularity=Popularity.FIXED, load_ms=0, **settings):
    """Simulate `paper-2`. The first slots are left out, because every node fills up in them."""
    net = load_network("paper-2")
    net = Network(net.name, net.path, net.spec, catalog(load_ms)).with_settings(**settings)
    shift_every = round(SLOTS_PER_SHIFT * rps * net.spec.slot_seconds)
    scenario = Scenario.generate(
        net, rps=rps, slots=slots, seed=seed, popularity=popularity, shift_every=shift_every
    )
    return simulated(scenario, since)


sliding = partial(paper, rps=7500, slots=80, since=20, popularity=Popularity.SLIDING, alpha=4)
bursty = partial(paper, rps=7500, slots=50, since=10, popularity=Popularity.BURSTY)
noisy = partial(paper, rps=10, slots=120, since=20, alpha=4, slot_seconds=2)
slow_loads = partial(noisy, slots=100, since=10, load_ms=10_000)
sparse = partial(noisy, rps=3, slots=200, compute="shared")

CASES = [
    Case("upstream shares", "The cloud is the best choice, but is full", UNANSWERED, full_cloud),
    Case("binding claims", "Tasks with a latency limit start", COST, first_requests_with_needs),
    Case("early plans", "Traffic starts in a slot of a minute", COST, traffic_starts),
    Case("rent", "A busy shop has a hub nearby", COST, busy_shop_near_a_hub),
    Case("headroom", "Three models are nearly full, and memory is free", COST, nearly_full_models),
    Case("early distrust", "Two small shops and a hub start empty", COST, small_shops_start),
    Case("edge first", "The popular tasks change", LOADED, sliding),
    Case("taking turns", "The popular tasks change", LOADED, sliding),
    Case("eviction margin", "Demand is steady and low", LOADED, noisy),
    Case("payback", "Demand is steady and low, and loads are slow", LOADED, slow_loads),
    Case("repeat penalty", "Demand is very low, on shared devices", LOADED, sparse),
    Case("bursty demand", "Each task's rate jumps from slot to slot", LOADED, bursty),
]
