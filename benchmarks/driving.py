"""Starting networks and putting load on them, for the live benchmarks. All on loopback."""

import contextlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml

from infida.network import PRESETS
from tests.live import CATALOG, ROOT, Cluster, Up, chain, infida, real_pair
from tests.throttle import camera_frame

NO_WORK = {
    "models": {"family": [CATALOG["models"]["family"][0] | {"fps": {"edge": 1e9, "server": 1e9}}]}
}
_KEYS_IN_TURN = """
local requests, n = {}, 0
function init()
  for i, key in ipairs({%s}) do
    wrk.headers["Authorization"] = "Bearer " .. key
    requests[i] = wrk.format()
  end
end
function request()
  n = n %% #requests + 1
  return requests[n]
end
"""


def own_environment(name, *packages):
    """The Python of an environment that has another project's packages."""
    folder, uv = ROOT / "benchmarks/.peers" / name, Path(sys.executable).with_name("uv")
    for command in (
        ["venv", "--allow-existing", "--python", sys.executable, folder],
        ["pip", "install", "--python", folder, *packages],
    ):
        subprocess.run([uv, "-q", *command], check=True, env=os.environ | {"UV_SYSTEM_CERTS": "1"})
    return folder / "bin" / "python"


def camera_image(name):
    size = {"480p": (640, 480), "720p": (1280, 720), "1080p": (1920, 1080)}[name]
    return camera_frame((ROOT.parent / "shared/data/photos/dog.jpg").read_bytes(), size)


@contextlib.contextmanager
def started(start):
    """What `start` runs in a scratch folder, without the logs that it prints at its end."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        running = stack.enter_context(start(Path(folder)))
        try:
            yield running
        finally:
            with contextlib.redirect_stdout(io.StringIO()):
                stack.close()


def up(network, *flags, env=None):
    return started(lambda folder: Up(folder, network, *flags, env=env))


def nodes(network, *flags, **options):
    return started(lambda folder: Cluster(folder, network, *flags, **options))


def alone(network):
    """The network's last node, on its own."""
    return network | {"nodes": network["nodes"][-1:], "links": []}


def idle_model_node(env=None):
    return nodes(alone(chain(slot_seconds=2)), catalog=NO_WORK, env=env)


def real_node(variant, env=None):
    return nodes(alone(real_pair([variant], slot_seconds=2)), env=env)


def paper_2(**settings):
    network = yaml.safe_load(PRESETS["paper-2"].read_text())
    return network | {"catalog": "paper", "slot_seconds": 2} | settings


def load(url, rps, warmup, duration, *flags):
    """The load generator's report."""
    timing = [f"--rps={rps}", f"--warmup={warmup}", f"--duration={duration}"]
    result = infida("load", f"--url={url}", "--json", *timing, *flags, timeout=3600)
    if result.returncode:
        sys.exit(result.stderr)
    return json.loads(result.stdout)


def in_turn(rivals, rounds):
    """Each rival's results. The machine's speed drifts, so turns are short and change direction."""
    results = {name: [] for name in rivals}
    for number in range(rounds):
        for name in list(rivals)[:: -1 if number % 2 else 1]:
            results[name].append(rivals[name]())
    return results


def ratio(ours, theirs):
    """The mean of the rounds' ratios, and its standard error."""
    ratios = np.divide(ours, theirs)
    return f"{ratios.mean():.3f} ± {ratios.std(ddof=1) / np.sqrt(len(ratios)):.3f}"


def describe(report):
    latency = report["latency_ms"]
    return (
        f"{report['ok'] / report['scheduled']:.2%} answered, {report['achieved_rps']:,.1f} rps, "
        f"p50 {latency['p50']} ms, p99 {latency['p99']} ms, NTAG {report['ntag']}"
    )


def saturate(url, body, connections, seconds, content_type="application/octet-stream", keys=()):
    """Good answers a second, with wrk keeping `connections` requests in flight.

    The requests show the `keys` in turn.
    """
    if not shutil.which("wrk"):
        sys.exit("this benchmark needs wrk: apt-get install wrk")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "body").write_bytes(body)
        Path(folder, "post.lua").write_text(
            'wrk.method = "POST"\nwrk.body = io.open("body", "rb"):read("*a")\n'
            f'wrk.headers["Content-Type"] = "{content_type}"\n'
            + (_KEYS_IN_TURN % ",".join(map(json.dumps, keys)) if keys else "")
        )
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=20s"]
        output = subprocess.check_output([*command, "-s", "post.lua", url], cwd=folder, text=True)
    answers = int(re.search(r"(\d+) requests in", output)[1])
    refused = re.search(r"Non-2xx or 3xx responses: (\d+)", output)
    rate = float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])
    return rate * (1 - int(refused[1]) / answers) if refused else rate
