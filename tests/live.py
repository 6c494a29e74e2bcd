"""Real node processes on loopback, for the tests that treat the product as a black box."""

import fcntl
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from pathlib import Path

import httpx
import yaml

from infida.network.schema import NodeSpec
from infida_loadgen.payloads import default_payload

ROOT = Path(__file__).parent.parent
SECRET = "a-test-secret"
PEER = {"x-infida-secret": SECRET}
JPEG = default_payload(emulated=True)

# Below the range that the kernel gives to outgoing connections, and apart for each worker.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_BASE_PORTS = itertools.cycle(range(20_000 + _WORKER % 8 * 1500, 21_500 + _WORKER % 8 * 1500, 10))
_CLAIMS = deque()

# On `edge` (alpha 1) small costs 60 and large 120; on `server` they cost 52 and 30.
CATALOG = {
    "models": {
        "family": [
            {
                "name": "small",
                "accuracy": 50,
                "memory_mb": 100,
                "fps": {"edge": 100, "server": 500},
            },
            {"name": "large", "accuracy": 80, "memory_mb": 400, "fps": {"edge": 10, "server": 100}},
        ]
    }
}


def chain(*, rtts=(5, 80), tasks=("cats", "dogs"), memory_mb=100, **settings):
    """An emulated network: edge, then middle unless there is one link only, then cloud."""
    names = ["edge", "middle"][: len(rtts)]
    nodes = [{"name": name, "device": "edge", "memory_mb": memory_mb} for name in names]
    nodes.append({"name": "cloud", "device": "server"})
    links = zip(itertools.pairwise(node["name"] for node in nodes), rtts, strict=True)
    return {
        "alpha": 1,
        "slot_seconds": 0.3,
        "runtime": "emulated",
        "inject_rtt": True,
        "catalog": "catalog.yaml",
        "nodes": nodes,
        "links": [{"between": list(ends), "rtt_ms": rtt} for ends, rtt in links],
        "tasks": [{"name": task, "models": "family", "repository": "cloud"} for task in tasks],
        **settings,
    }


def sites(nodes, links, repository="cloud", tasks=("cats",), **settings):
    """An emulated network from each node's keys, and links as (one end, the other, RTT)."""
    network = chain(tasks=tasks, **settings)
    network["nodes"] = [{"name": name, "device": "edge"} | keys for name, keys in nodes.items()]
    network["links"] = [{"between": [a, b], "rtt_ms": rtt} for a, b, rtt in links]
    for task in network["tasks"]:
        task["repository"] = repository
    return network


def free_base_port():
    for base in _BASE_PORTS:
        # A node takes seconds to bind its port, and another test run may look in that time.
        claim = os.open(Path(tempfile.gettempdir(), f"infida-port-{base}"), os.O_CREAT, 0o666)
        try:
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for port in range(base, base + 10):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            os.close(claim)
            continue
        _CLAIMS.append(claim)
        if len(_CLAIMS) > 10:
            os.close(_CLAIMS.popleft())
        return base
    raise AssertionError


def until(condition, seconds=60, what=None, pause=0.05):
    """Wait for a condition and return its value. A node that does not answer yet is a no."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if value := condition():
                return value
        except httpx.TransportError:
            pass
        assert time.monotonic() < deadline, f"gave up waiting for {what or 'the condition'}"
        time.sleep(pause)


def infida(*arguments, env=None, cwd=ROOT, timeout=240):
    return subprocess.run(
        [sys.executable, "-m", "infida", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
        timeout=timeout,
        check=False,
    )


class Cluster:
    """Runs a network's nodes one process each. `holds` scripts placement: node to task/variant."""

    def __init__(self, folder, network, *flags, catalog=CATALOG, holds=None, env=None):
        self.folder, self.base_port = folder, free_base_port()
        self.source = folder / "network.yaml"
        self.write(network, catalog)
        self.names = [n.name for node in network["nodes"] for n in NodeSpec(**node).expanded()]
        self.flags = [*flags, *["--policy=tests.policies:Scripted"] * (holds is not None)]
        self.env = {"INFIDA_PEER_SECRET": SECRET, "HOLDS": str(folder / "holds.json")} | (env or {})
        self.processes = {}
        self.http = httpx.Client(timeout=30, trust_env=False)
        self.hold(holds or {})

    def write(self, network, catalog=None):
        for name, content in (("network.yaml", network), ("catalog.yaml", catalog)):
            if content is not None:
                (self.folder / name).write_text(yaml.safe_dump(content, sort_keys=False))

    def hold(self, holds):
        scratch = self.folder / "holds.tmp"
        scratch.write_text(json.dumps(holds))
        scratch.replace(self.folder / "holds.json")
        self.holds = holds

    def __enter__(self):
        try:
            for name in self.names:
                if name not in self.processes:
                    self.start(name)
            for name in self.names:
                self.wait_ready(name)
            # A node is ready as soon as it has found a way around one that is still starting.
            for name in self.names:
                until(lambda n=name: all(peer["up"] for peer in self.status(n)["upstream"]))
            self.wait_held()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for name in list(self.processes):
            self.kill(name)
            print(self.log(name)[-3000:])
        self.http.close()

    def start(self, name, *flags, env=None, source=None):
        command = [sys.executable, "-m", "infida", "node", f"--base-port={self.base_port}"]
        with self._log_path(name).open("ab") as log:
            self.processes[name] = subprocess.Popen(
                [*command, *self.flags, *flags, "--", str(source or self.source), name],
                stderr=log,
                cwd=ROOT,
                env=os.environ | self.env | (env or {}),
            )

    def wait_ready(self, name):
        def ready():
            assert self.processes[name].poll() is None, self.log(name)
            return self.get(name, "/readyz").is_success

        until(ready, 240, f"{name} to be ready")

    def wait_held(self):
        for name, models in self.holds.items():
            until(
                lambda n=name, m=models: self.loaded(n) == set(m), 120, f"{name} to hold {models}"
            )

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def restart(self, name, *flags):
        self.kill(name)
        self.start(name, *flags)

    def freeze(self, name):
        self.processes[name].send_signal(signal.SIGSTOP)

    def thaw(self, name):
        self.processes[name].send_signal(signal.SIGCONT)

    def port(self, name):
        return self.base_port + self.names.index(name)

    def url(self, name):
        return f"http://127.0.0.1:{self.port(name)}"

    def get(self, name, path, **request):
        return self.http.get(self.url(name) + path, **request)

    def post(self, name, path, **request):
        return self.http.post(self.url(name) + path, **request)

    def infer(self, name, image=JPEG, headers=None, **parameters):
        return self.post(name, "/infer", content=image, params=parameters, headers=headers)

    def served_by(self, name, **parameters):
        return self.infer(name, **parameters).json().get("node")

    def loaded(self, name):
        models = self.get(name, "/allocation").json()["loaded"]
        return {f"{m['task']}/{m['variant']}" for m in models if not m["pinned"]}

    def status(self, name):
        return self.get(name, "/peer/status", headers=PEER).json()

    def metric(self, name, prefix):
        lines = self.get(name, "/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(prefix))

    def log(self, name):
        return self._log_path(name).read_text()

    def _log_path(self, name):
        return self.folder / f"node-{self.names.index(name)}.log"


class Traffic:
    """Clients that each send one request after another while the `with` block lasts."""

    def __init__(self, url, tasks=(None,), clients=2, image=JPEG, headers=None):
        self.statuses, self.served_by, self.errors = Counter(), Counter(), set()
        self.tasks = list(tasks)
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._threads = [
            threading.Thread(target=self._send, args=(url, image, headers)) for _ in range(clients)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def wait_for(self, count):
        target = self.statuses.total() + count
        until(lambda: self.statuses.total() >= target, 120, f"{count} more answers")

    def _send(self, url, image, headers):
        with httpx.Client(timeout=30, trust_env=False, headers=headers) as http:
            for turn in itertools.count():
                if self._stop.wait(0.005):
                    return
                task = self.tasks[turn % len(self.tasks)]
                try:
                    response = http.post(f"{url}/infer", params={"task": task}, content=image)
                    status, answer = response.status_code, response.json()
                except httpx.TransportError as error:
                    status, answer = type(error).__name__, {"error": str(error)}
                with self._lock:
                    self.statuses[status] += 1
                    self.served_by[answer.get("node")] += 1
                    self.errors |= {answer.get("error")} - {None}


class Up:
    """`infida up`, ready when the `with` block starts."""

    def __init__(self, folder, network, *flags, program=(sys.executable, "-m", "infida"), env=None):
        self.base_port = free_base_port()
        self.url = f"http://127.0.0.1:{self.base_port}"
        self._log = folder / "up.log"
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*program, "up", str(network), f"--base-port={self.base_port}", "--fresh", *flags],
                stdout=log,
                stderr=log,
                cwd=folder,
                env=os.environ | {"INFIDA_PEER_SECRET": SECRET} | (env or {}),
            )

    def log(self):
        return self._log.read_text()

    def __enter__(self):
        try:
            until(lambda: "is ready" in self.log() or self.process.poll() is not None, 280)
            assert self.process.poll() is None, self.log()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait(30)
        print(self.log()[-3000:])


def real_pair(variants, tasks=("objects",), memory_mb=0, **settings):
    """An edge and a cloud with real built-in models."""
    network = chain(rtts=(40,), tasks=tasks, memory_mb=memory_mb, runtime="onnx", catalog="yolov4")
    for node in network["nodes"]:
        node["device"] = "cpu"
    for task in network["tasks"]:
        task |= {"models": "yolov4", "variants": list(variants)}
    return network | settings
