"""A fleet of shops: idle bytes, the cloud's CPU, its restart, changes, `/status` and the dashboard.

`python -m benchmarks.fleet [bytes] [cpu] [restart] [file] [model] [status]`.
"""

import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing

import psutil
from playwright.sync_api import sync_playwright

from benchmarks.driving import started
from infida.network.keys import NodeKey, new_node_key
from tests.fleets import chain_of_shops, report_for, shop_names
from tests.live import Cluster, until
from tests.node.test_trials import CATALOG as TWO_VERSIONS
from tests.virtual import Net

# Rehearsed links carry plain HTTP, so these are added: a TLS 1.3 record, and Ethernet, IP and TCP
# headers for the packet and for its acknowledgement.
WRITE_BYTES, CONNECTION_BYTES = 22 + 2 * 66, 6000


def idle_bytes():
    for watched in False, True:
        with started(lambda folder: Net(folder, chain_of_shops(3))) as net:
            counts, seen = Counter(), set()

            def count(sender, receiver, data, counts=counts, seen=seen, net=net):
                if "shop-1" in (sender, receiver):
                    new = net.world.wires.ends["shop-1"].keys() - seen
                    seen.update(new)
                    counts["bytes"] += len(data) + WRITE_BYTES + CONNECTION_BYTES * len(new)

            net.world.wires.on_write = count
            for seconds in 120, 600:
                counts.clear()
                for _ in range(seconds // 30):
                    if watched:
                        net.get("east", "/status")
                    net.run(30)
        which = "watched" if watched else "unwatched"
        print(f"An idle shop, two regions, {which}: {counts['bytes'] * 6 / 1e6:.2f} MB an hour")


def cloud_cpu(shops=40, seconds=50):
    network = chain_of_shops(shops, ["east"])
    with started(lambda folder: closing(Cluster(folder, network))) as cluster:

        def share(seconds):
            before = sum(cloud.cpu_times()[:2])
            time.sleep(seconds)
            return (sum(cloud.cpu_times()[:2]) - before) / seconds

        cluster.start("east")
        cluster.wait_ready("east")
        cloud = psutil.Process(cluster.processes["east"].pid)
        alone = share(10)
        for name in shop_names(shops):
            cluster.start(name)
        # Metrics, because `/status` would start a watch.
        until(lambda: cluster.get("east", "/metrics").text.count('state="ok"') == shops, 240)
        time.sleep(33)
        used = share(seconds)
    thousand = alone + (used - alone) * 1000 / shops
    print(f"The cloud: {alone:.2%} of a core alone, {used:.2%} with {shops} idle shops")
    print(f"  so about {thousand:.1%} with 1,000")


def restart(shops=1000):
    with started(lambda folder: Net(folder, chain_of_shops(shops, ["east"]))) as net:
        net.run(30)
        net.fault(kill="east")
        net.run(10)
        net.fault(start="east")
        began = net.world.loop.time()
        while net.get("east", "/metrics").text.count('state="ok"') < shops:
            assert net.world.loop.time() < began + 120
            net.run(2)
        seconds = net.world.loop.time() - began
    print(f"The cloud restarted under {shops:,} rehearsed shops: all back in {seconds:.0f} s")


def changed_file(shops=1000):
    network = chain_of_shops(shops, ["east"])
    keys = {node["name"]: NodeKey(new_node_key()[0]) for node in network["nodes"]}
    network["nodes"] = [node | {"keys": [keys[node["name"]].check]} for node in network["nodes"]]
    follows = dict.fromkeys(shop_names(shops), "east")
    with started(lambda folder: Net(folder, network, node_keys=keys, follows=follows)) as net:
        net.write(network | {"alpha": 2})
        began = net.world.loop.time()
        net.until(lambda: all(net.node(name).network.spec.alpha == 2 for name in follows))
        seconds = net.world.loop.time() - began
    print(f"A changed file is in force at {shops:,} keyed, following shops after {seconds:.1f} s")


def new_model(shops=1000, seconds=30):
    def network(family):
        content = chain_of_shops(shops, ["east"])
        return content | {"tasks": [content["tasks"][0] | {"models": family}]}

    with started(lambda folder: Net(folder, network("v1"), catalog=TWO_VERSIONS)) as net:
        streams = [net.send(name, 0.5, seconds // 2, wait=False) for name in shop_names(shops)]
        net.run(5)
        net.write(network("v2"))
        net.run(seconds)
    results = [each for stream in streams for each in stream]
    last_old = max(each.at for each in results if each.answer.get("variant") != "second")
    print(
        f"A new model at {shops:,} shops: {sum(each.status == 200 for each in results):,} of "
        f"{len(results):,} answered; the old one answered last {last_old - 5:.0f} s after it"
    )


def status(shops=2000):
    network = chain_of_shops(shops, ["east"])
    with started(lambda folder: closing(Cluster(folder, network))) as cluster:
        cluster.start("east")
        cluster.wait_ready("east")
        report_for(cluster, "east", {name: {} for name in shop_names(shops)})
        cloud = psutil.Process(cluster.processes["east"].pid)
        for path in "/status?limit=60", "/status", "/network":
            began, used = time.perf_counter(), sum(cloud.cpu_times()[:2])
            size = len(cluster.get("east", path).raise_for_status().content)
            seconds = time.perf_counter() - began
            used = sum(cloud.cpu_times()[:2]) - used
            print(f"{path}, {shops:,} shops: {seconds:.2f} s ({used:.2f} CPU), {size / 1e6:.2f} MB")
            time.sleep(1.1)
        dashboard(cluster, cloud, shops)


def dashboard(cluster, cloud, shops, seconds=15):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        began = time.perf_counter()
        page.goto(cluster.url("east"))
        page.get_by_text("shop-1", exact=True).first.wait_for()
        shown, used = time.perf_counter() - began, sum(cloud.cpu_times()[:2])
        page.wait_for_timeout(seconds * 1000)
        share = (sum(cloud.cpu_times()[:2]) - used) / seconds
    print(f"The dashboard, {shops:,} shops: shown in {shown:.1f} s, then {share:.0%} of a core")


if __name__ == "__main__":
    cases = {"bytes": idle_bytes, "status": status, "cpu": cloud_cpu, "restart": restart}
    cases |= {"file": changed_file, "model": new_model}
    if sys.argv[1:]:
        for case in sys.argv[1:]:
            cases[case]()
    else:
        status()
        # Virtual time does not depend on the load.
        command = [sys.executable, "-m", "benchmarks.fleet", "bytes", "restart", "file", "model"]
        with subprocess.Popen(command) as rehearsals:
            cloud_cpu()
        sys.exit(rehearsals.returncode)
