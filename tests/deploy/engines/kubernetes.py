"""A real Kubernetes on this machine."""

import contextlib
import json
import subprocess
from pathlib import Path

from tests.deploy.engines.namespaces import Namespaces
from tests.deploy.waiting import until

PAUSE = "infida-test-pause"


class Kubernetes(Namespaces):
    script, cgroup = "kubernetes.sh", "k8s.io"
    programs = "kube-apiserver", "kubelet", "kubectl", "etcd", "coredns", "traefik"
    programs += "containerd", "ctr", "/usr/lib/cni/bridge"

    def __init__(self, folder, hosts):
        super().__init__(folder, hosts)
        self.env |= {"KUBECONFIG": f"{folder}/admin.conf", "KUBECACHEDIR": f"{folder}/cache"}
        (folder / "services").write_text(self.names)

    def load_images(self, *names):
        until(Path(f"/proc/{self.pid}/root/run/containerd/containerd.sock").exists, 120)
        self._import_images(["ctr", "--namespace=k8s.io", "images", "import", "-"], names)

    def wait_ready(self):
        def ready():
            with contextlib.suppress(AssertionError):
                self.kubectl("get", "serviceaccount/default")
                return self.kubectl("wait", "node/machine", "--for=condition=Ready")

        until(ready, 180, "the machine to join the cluster")

    def kubectl(self, *arguments, stdin=None):
        command = ["kubectl", *map(str, arguments)]
        result = subprocess.run(
            command, env=self.env, input=stdin, capture_output=True, text=True, timeout=330
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    def get(self, kind):
        """The objects of that kind, by name."""
        items = json.loads(self.kubectl("get", kind, "--output=json"))["items"]
        return {item["metadata"]["name"]: item for item in items}

    def create(self, *objects):
        listed = {"apiVersion": "v1", "kind": "List", "items": objects}
        self.kubectl("apply", "--filename=-", stdin=json.dumps(listed))

    def publish_names(self):
        """Gives each Service its name. conda-forge's CoreDNS is too old to ask the cluster."""
        addresses = {name: s["spec"]["clusterIP"] for name, s in self.get("services").items()}
        lines = [f"{ip} {name}.default.svc.cluster.local\n" for name, ip in addresses.items()]
        (scratch := self.folder / "services.new").write_text(self.names + "".join(lines))
        scratch.replace(self.folder / "services")
        return addresses

    def without_control_plane(self):
        return self.dropping("OUTPUT", "-d", "127.0.0.2")
