"""An alarm with priority at 5 rps, beside a flood of three times the capacity."""

import asyncio
import time

import numpy as np

from benchmarks.driving import alone, nodes, saturate
from infida_base.http.client import HttpClient
from infida_loadgen.payloads import default_payload
from tests.live import CATALOG, JPEG, chain, real_pair

TASKS, SECONDS, WARMUP, ALARM_RPS = ("shelf", "alarm"), 15, 3, 5


async def stream(http, task, image, rps, rng):
    """The status and the milliseconds of each request after the warm-up."""
    message, rows = http.message(b"POST", b"/infer?task=" + task.encode(), image), []
    began, pending = time.monotonic(), []

    async def one(due):
        status, _ = await http.request(message)
        if due > began + WARMUP:
            rows.append((status, 1000 * (time.monotonic() - due)))

    for due in began + np.sort(rng.uniform(0, WARMUP + SECONDS, round(rps * (WARMUP + SECONDS)))):
        await asyncio.sleep(due - time.monotonic())
        pending.append(asyncio.create_task(one(due)))
    await asyncio.gather(*pending)
    return rows


def flood(name, url, image, capacity):
    async def both():
        http, rng = HttpClient(url), np.random.default_rng(0)
        # Evenly spaced, as one camera sends them, so that alarms do not wait for each other.
        even = type("Even", (), {"uniform": lambda _, low, high, n: np.linspace(low, high, n)})()
        return await asyncio.gather(
            stream(http, "shelf", image, 3 * capacity, rng),
            stream(http, "alarm", image, ALARM_RPS, even),
        )

    shelf, alarms = asyncio.run(both())
    left = sum(status == 200 for status, _ in shelf) / SECONDS / (capacity - ALARM_RPS)
    print(
        f"{name}: {sum(status == 200 for status, _ in alarms)} of {len(alarms)} alarms answered, "
        f"p99 {np.percentile([ms for _, ms in alarms], 99):.0f} ms, where one request takes "
        f"{1000 / capacity:.0f} ms; the flood got {left:.0%} of the rest",
        flush=True,
    )


def with_priority(network):
    network["tasks"][1]["priority"] = 1
    return network


emulated = with_priority(chain(rtts=(80,), tasks=TASKS, memory_mb=200, slot_seconds=60))
for task in emulated["tasks"]:
    task["stay_at_site"] = True
catalog = {
    "models": {"family": [CATALOG["models"]["family"][0] | {"fps": {"edge": 50, "server": 50}}]}
}
with nodes(emulated, "--fresh", catalog=catalog) as cluster:
    flood("Emulated", cluster.url("edge"), JPEG, 50)

real = with_priority(alone(real_pair(["tiny-416p"], TASKS)))
real["nodes"][0]["threads"] = 1
with nodes(real, "--fresh") as cluster:
    photo = default_payload(emulated=False)
    flood(
        "tiny-416p",
        cluster.url("cloud"),
        photo,
        saturate(f"{cluster.url('cloud')}/infer", photo, 4, 4),
    )

narrow = with_priority(chain(rtts=(20,), tasks=TASKS, memory_mb=0, slot_seconds=60))
narrow["links"][0]["mbit_s"] = 4
with nodes(narrow, "--fresh") as cluster:
    flood("An imposed link of 4 Mbit/s", cluster.url("edge"), JPEG.ljust(25_000, b"\0"), 20)
