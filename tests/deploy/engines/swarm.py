"""A real swarm on this machine, apart from the machine's own Docker Engine."""

import contextlib

import docker

from tests.deploy.engines.namespaces import Namespaces
from tests.live import until


class Swarm(Namespaces):
    script, programs, cgroup = "swarm.sh", ("dockerd", "docker"), "infida-test"

    def __init__(self, folder):
        super().__init__(folder)
        self.env["DOCKER_HOST"] = f"unix://{folder}/manager.sock"
        self._worker = f"unix://{folder}/machine.sock"

    def load_images(self, *names):
        until((self.folder / "joined").exists, 120, "the machine to join the swarm")
        self._import_images(["docker", f"--host={self._worker}", "load", "--quiet"], names)

    def worker(self):
        return contextlib.closing(docker.DockerClient(self._worker, timeout=120))

    def without_control_plane(self):
        return self.dropping("OUTPUT", "-d", "10.77.0.2")
