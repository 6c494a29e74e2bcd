"""A scenario for each mechanism of routing. All are rehearsed."""

from benchmarks.mechanisms.runs import (
    COST,
    FAR_REFUSALS,
    UNANSWERED,
    Case,
    Stream,
    fault,
    rehearsed,
)
from benchmarks.scenarios import JPEG, network

CLOUD = {"device": "titan-rtx"}
# It serves 11 requests a second at a shop, and 33 in the cloud.
ONE_MODEL = {"variants": ["8.09pruned"]}
# The cloud serves 7 requests a second with the large one. Only the small one fits in a shop.
TWO_MODELS = {"variants": ["416p", "8.09pruned"]}
UPLINK = ("shop", "cloud")


def shop_and_cloud(memory_mb, rtt_ms, *mbit_s, tasks=1, **settings):
    nodes = {"shop": {"memory_mb": memory_mb}, "cloud": CLOUD}
    return network(nodes, [(*UPLINK, rtt_ms, *mbit_s)], tasks, **settings)


def full_shop(seed):
    net = shop_and_cloud(200, 300, task_keys=ONE_MODEL)
    return rehearsed(net, seed, [Stream("shop", 12, 0, 50)], since=10)


def lasting_overload(seed):
    shops = {f"shop-{n}": {"memory_mb": 0} for n in range(6)}
    links = [(shop, "cloud", 40) for shop in shops]
    net = network(shops | {"cloud": CLOUD}, links, 1, task_keys={"variants": ["416p"]})
    return rehearsed(net, seed, [Stream(shop, 3, 0, 30) for shop in shops])


def short_surges(seed):
    nodes = {"shop": CLOUD | {"memory_mb": 200}, "cloud": CLOUD}
    models = {"variants": ["416p", "tiny-288p"]}
    net = network(nodes, [(*UPLINK, 40)], 1, task_keys=models, alpha=100)
    surges = [Stream("shop", 100, second, second + 2) for second in (2, 12, 22)]
    return rehearsed(net, seed, [Stream("shop", 2, 0, 30), *surges], since=10)


def starve_host(world, host="cloud", seconds_a_request=0.15):
    """The node reads its messages in turn, and its own clock starts only when it has read one."""
    wires, count, free_at = world.wires, world.wires.on_write, 0.0

    def written(sender, receiver, data):
        nonlocal free_at
        count(sender, receiver, data)
        if receiver == host:
            now, is_request = world.loop.time(), bytes(data[:16]) == b"POST /peer/infer"
            free_at = max(free_at, now) + seconds_a_request * is_request
            [wire], [back] = wires.path(sender, host), wires.path(host, sender)
            wire.delay_seconds = back.delay_seconds + free_at - now

    wires.on_write = written


def busy_host(seed):
    net = shop_and_cloud(200, 20, task_keys=ONE_MODEL)
    return rehearsed(net, seed, [Stream("shop", 6, 0, 120)], [(10, starve_host)], since=10)


def replicas(seed):
    nodes = {"shop": {"memory_mb": 0}, "cloud": CLOUD | {"replicas": 3}}
    net = network(nodes, [(*UPLINK, 20)], 1, task_keys={"variants": ["416p"]})
    return rehearsed(net, seed, [Stream("shop", 15, 0, 30)])


def regions():
    nodes = {"shop": {"memory_mb": 0}, "east": CLOUD, "west": CLOUD}
    links = [("shop", "east", 40), ("shop", "west", 80)]
    return network(nodes, links, 1, ["east", "west"], task_keys=ONE_MODEL, slot_seconds=60)


def hung_region(seed):
    return rehearsed(regions(), seed, [Stream("shop", 10, 0, 20)], [fault(5, hang="east")])


def impatient_clients(seed):
    events = [fault(0, hang_up_ms=800), fault(5, slow=("shop", "east"), rtt_ms=900)]
    return rehearsed(regions(), seed, [Stream("shop", 10, 0, 30)], events)


def failed_device(seed):
    net = shop_and_cloud(0, 40, task_keys=ONE_MODEL, slot_seconds=60)
    return rehearsed(net, seed, [Stream("shop", 2, 0, 120)], [fault(10, fail="cloud")])


def recovering_link(seed):
    net = shop_and_cloud(200, 40, 50, task_keys=TWO_MODELS, alpha=30)
    events = [fault(10, slow=UPLINK, mbit_s=0.5), fault(25, restore=UPLINK)]
    frame = JPEG + bytes(60_000)
    return rehearsed(net, seed, [Stream("shop", 2, 0, 80)], events, frame, since=25)


CASES = [
    Case("delay to others", "A shop gets more than its device can serve", COST, full_shop),
    Case("room", "Six shops overload one cloud", FAR_REFUSALS, lasting_overload),
    Case("throttling", "Short surges overload the cloud", FAR_REFUSALS, short_surges),
    Case("lag", "Other programs take the CPU of the cloud's host", COST, busy_host),
    Case("spreading", "Three replicas share one shop's requests", COST, replicas),
    Case("overdue attempts", "The device of the first of two regions hangs", COST, hung_region),
    Case("avoiding", "A link slows down, and clients hang up", UNANSWERED, impatient_clients),
    Case("watchdog", "The only device fails until a restart", UNANSWERED, failed_device),
    Case("speed tests", "A link is narrow for a while, then recovers", COST, recovering_link),
]
