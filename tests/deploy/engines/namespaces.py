"""Runs a cluster's script inside namespaces of its own, and removes all of it afterwards."""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
from pathlib import Path

from tests.live import ROOT, until

ADDRESS = "10.77.0.1"
"""Of the machine that runs the containers."""
PATH = f"{ROOT / '.venv/kubernetes/bin'}:{os.environ['PATH']}:/usr/sbin:/sbin"


class Namespaces:
    """While the `with` block lasts, this thread and what it starts are on the cluster's network."""

    script: str
    programs: tuple[str, ...]
    cgroup: str

    def __init__(self, folder, hosts=()):
        """`hosts` are names for the machine."""
        self.folder, self.env = folder, {"PATH": PATH}
        self.names = "".join(f"{ADDRESS} {host}\n" for host in hosts)
        (folder / "hosts").write_text("127.0.0.1 localhost machine\n" + self.names)

    @classmethod
    def missing(cls):
        """What this machine lacks to run the cluster."""
        wanted = *cls.programs, "unshare", "ip", "iptables", "pgrep"
        lacks = [name for name in wanted if not shutil.which(name, path=PATH)]
        return lacks + ["root"] * (os.geteuid() != 0)

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.callback(self._remove_cgroups, keep=self._cgroups())
            self.pid = stack.enter_context(self._running())
            until((self.folder / "started").exists, 60, "the cluster's namespaces")
            stack.enter_context(_network_of(self.pid))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def enter(self):
        """Put before a command, so that it has the cluster's sockets and host names."""
        return ["nsenter", f"--target={self.pid}", "--mount", "--net", "--"]

    def _import_images(self, command, names):
        with subprocess.Popen(["docker", "save", *names], stdout=subprocess.PIPE) as saved:
            subprocess.run([*self.enter, *command], stdin=saved.stdout, env=self.env, check=True)

    @contextlib.contextmanager
    def dropping(self, chain, *packets):
        """Drops the packets that these words of iptables match, silently."""

        def iptables(action):
            command = [*self.enter, "iptables", "--wait", action, chain, *packets, "-j", "DROP"]
            subprocess.run(command, env=self.env, check=True)

        iptables("--insert")
        try:
            yield
        finally:
            iptables("--delete")

    @contextlib.contextmanager
    def _running(self):
        apart = "--net", "--mount", "--uts", "--ipc", "--pid", "--mount-proc", "--kill-child"
        script = Path(__file__).with_name(self.script)
        # The cluster also ends if the tests are killed.
        command = ["setpriv", "--pdeathsig=KILL", "unshare", *apart, script, self.folder]
        with subprocess.Popen(command, env=self.env) as process:
            pid = None
            try:
                pid = int(until(lambda: _child_of(process.pid), 30, "the cluster to start"))
                yield pid
            finally:
                # `unshare` returns when all the cluster's processes have ended.
                if process.poll() is None:
                    os.kill(pid or process.pid, signal.SIGKILL)
                process.wait()

    def _cgroups(self):
        patterns = [f"{above}{self.cgroup}{below}" for above in ("", "*/") for below in ("", "/*")]
        root = Path("/sys/fs/cgroup")
        return {path for pattern in patterns for path in root.glob(pattern) if path.is_dir()}

    def _remove_cgroups(self, keep):
        """The containers' control groups are all that outlasts the namespaces."""
        for path in sorted(self._cgroups() - keep, reverse=True):
            with contextlib.suppress(OSError):
                path.rmdir()


def _child_of(pid):
    return subprocess.run(["pgrep", f"--parent={pid}"], capture_output=True).stdout


@contextlib.contextmanager
def _network_of(pid):
    def join(namespace):
        # `os.setns` needs Python 3.12.
        assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0

    with Path("/proc/thread-self/ns/net").open() as own, Path(f"/proc/{pid}/ns/net").open() as its:
        join(its)
        try:
            yield
        finally:
            join(own)
