"""Speed and memory of the simulator, and the time of one node's slot update, as JSON."""

import json
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from infida.network import Network, load_network
from infida.network.schema import LinkSpec, NodeSpec
from infida.placement.registry import find_policy
from infida.simulation import Distributed, Scenario, simulate
from infida_base.workloads.traffic import Popularity

POLICIES = ("infida-stable", "infida")
SLOTS, RPS = 240, 7500


def enlarged(network: Network, times: int) -> Network:
    """`times` copies of everything below the repository, which they share."""
    spec, root = network.spec, network.spec.tasks[0].repository

    def name(node: str, copy: int) -> str:
        return node if node == root else f"{node}-{copy}"

    nodes: dict[str, NodeSpec] = {}
    links: list[LinkSpec] = []
    for copy in range(times):
        for node in spec.nodes:
            nodes[name(node.name, copy)] = node.model_copy(update={"name": name(node.name, copy)})
        for link in spec.links:
            ends = tuple(name(end, copy) for end in link.between)
            links.append(link.model_copy(update={"between": ends}))
    changes = {"nodes": tuple(nodes.values()), "links": tuple(links)}
    return replace(network, spec=spec.model_copy(update=changes))


def whole_run(policy: str, times: int) -> dict[str, float]:
    start = time.perf_counter()
    network = enlarged(load_network("paper-1"), times)
    scenario = Scenario.generate(network, rps=RPS * times, slots=SLOTS)
    simulate(scenario, Distributed(scenario, find_policy(policy)))
    return {
        "nodes": len(network.nodes),
        "seconds": round(time.perf_counter() - start, 2),
        "peak_mb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
    }


def slot_update(policy: str) -> dict[str, float]:
    """All of the policy's steps on paper-2's metro: 600 copies, 40 request types, and shifts."""
    network = load_network("paper-2")
    scenario = Scenario.generate(network, rps=RPS, slots=SLOTS, popularity=Popularity.SLIDING)
    planner = Distributed(scenario, find_policy(policy))
    node, slots_ms = planner.policies["metro"], [0.0]

    def time_step(name: str) -> None:
        step = getattr(node, name)

        def timed(*arguments: object) -> object:
            if name == "observe":
                slots_ms.append(0.0)
            start = time.perf_counter()
            answer = step(*arguments)
            slots_ms[-1] += 1000 * (time.perf_counter() - start)
            return answer

        setattr(node, name, timed)

    for name in ("observe", "climb", "descend", "decide"):
        time_step(name)
    simulate(scenario, planner)
    median, p99, most = np.percentile(slots_ms, [50, 99, 100]).round(2).tolist()
    copies = int(node.site.max_copies.sum())
    return {"copies": copies, "median_ms": median, "p99_ms": p99, "max_ms": most}


def main() -> None:
    # A fresh process for each run, so that each has its own peak memory.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        figures = {
            policy: {
                "paper-1": pool.submit(whole_run, policy, 1).result(),
                "ten_times": pool.submit(whole_run, policy, 10).result(),
                "slot_update": pool.submit(slot_update, policy).result(),
            }
            for policy in POLICIES
        }
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
