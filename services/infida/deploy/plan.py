"""What the Compose, Swarm and Kubernetes files share: a container a node, and its files."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import yaml

from infida.network import PRESETS, Network
from infida.node.node import DRAIN_SECONDS
from infida.node.settings import host_label
from infida_base.errors import InputError
from infida_base.http.settings import port_of
from infida_models.catalog import BUILT_IN

PORT = 8000
HOME = "/var/lib/infida"
FILES = PurePosixPath("/network")
STOP_GRACE_SECONDS = math.ceil(DRAIN_SECONDS) + 5
DEFAULT_IMAGE = "infida:local"


class Group(NamedTuple):
    """One node of the network file, with its replicas."""

    name: str
    label: str
    nodes: list[str]
    replicated: bool


@dataclass(frozen=True)
class Plan:
    network: Network
    folder: Path
    """Where the deployment file will lie; its paths are relative to this."""
    image: str | None = None
    base_port: int = 8000
    flags: tuple[str, ...] = ()
    models_dir: str = "/srv/infida"
    """Where a repository's host keeps the user's own model files."""
    runtime_class: str | None = None

    @property
    def is_preset(self) -> bool:
        return self.network.path in PRESETS.values()

    @property
    def has_own_catalog(self) -> bool:
        return self.network.catalog.path.parent not in (BUILT_IN, PRESETS["demo"].parent)

    def wants_gpu(self, node: str) -> bool:
        return not self.network.emulated and self.network.nodes[node].device.startswith("cuda")

    def image_for(self, node: str) -> str:
        device = self.network.nodes[node].device
        if not self.network.emulated and not device.startswith(("auto", "cpu", "cuda")):
            raise InputError(
                f"the container images have no {device} plug-in, which '{node}' needs; "
                "run that node with infida node, or give it another device"
            )
        image = self.image or DEFAULT_IMAGE
        tagged = image if ":" in image.rpartition("/")[2] else f"{image}:latest"
        return f"{tagged}-cuda" if self.wants_gpu(node) else image

    def site_label(self, node: str) -> str:
        """The label of the machines that may run the node. One machine can carry several."""
        return f"infida.site.{host_label(node)}"

    @cached_property
    def groups(self) -> list["Group"]:
        """What a cluster runs as one service each."""
        groups = []
        for written in self.network.spec.nodes:
            nodes = [node.name for node in written.expanded()]
            label = host_label(written.name)
            if written.replicas and host_label(nodes[-1]) != f"{label}-{len(nodes)}":
                raise InputError(
                    f"'{written.name}' has replicas, so it needs a short name of a to z, "
                    "digits and hyphens"
                )
            groups.append(Group(written.name, label, nodes, written.replicas is not None))
        return groups

    def cluster_arguments(self, group: "Group", source: str) -> list[str]:
        # The container gets one GPU, and sees it as number 0 whatever its number on the machine.
        return self.arguments(
            group.name, source, *["--device=cuda"] * self.wants_gpu(group.nodes[0])
        )

    def client_port(self, node: str) -> int:
        """The port of the URL that `/network` gives clients."""
        return port_of(self.network.url(node, self.base_port))

    def arguments(self, node: str, source: str, *extra: str) -> list[str]:
        flags = ["--host=0.0.0.0", f"--port={PORT}", f"--peer-url=http://{{name}}:{PORT}"]
        flags += [f"--base-port={self.base_port}"] * (self.base_port != 8000)
        return ["node", *flags, *extra, *self.flags, "--", source, node]

    def model_files(self, node: str) -> list[Path]:
        """The user's own models that this node must have as a repository."""
        tasks = [task for task, nodes in self.network.repositories.items() if node in nodes]
        paths = [v.own_path for task in tasks for v in self.network.variants(task) if v.own_path]
        return [] if self.network.emulated else list(dict.fromkeys(map(_tidy, paths)))

    @cached_property
    def root(self) -> Path:
        """The folder that holds the network file and all that it refers to."""
        files = [self.network.path, *[self.network.catalog.path] * self.has_own_catalog]
        files += [path for node in self.network.nodes for path in self.model_files(node)]
        return Path(os.path.commonpath([_tidy(path).parent for path in files]))

    def inside(self, path: Path) -> str:
        """Where a container sees one of the user's files."""
        written = [v.file for task in self.network.tasks for v in self.network.variants(task)]
        for name in filter(None, [self.network.spec.catalog, *written]):
            if Path(name).is_absolute():
                raise InputError(f"containers cannot follow the path {name}; make it relative")
        return str(FILES / _tidy(path).relative_to(self.root))

    @property
    def source(self) -> str:
        """The network, as a container that mounts the user's files names it."""
        return self.network.name if self.is_preset else self.inside(self.network.path)

    def relative(self, path: Path) -> str:
        text = os.path.relpath(path, self.folder)
        return text if text == "." or text.startswith("..") else f"./{text}"

    @property
    def services(self) -> dict[str, str]:
        """Each node's service name."""
        return {name: host_label(name) for name in self.network.nodes}


def _tidy(path: Path) -> Path:
    return Path(os.path.normpath(path))


def no_variables(text: str) -> str:
    """All three systems would take a `$` in a name for a variable."""
    return text.replace("$", "$$")


class _Writer(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def represent_text(self, text: str) -> yaml.ScalarNode:
        # Readers disagree on which bare words are numbers or booleans, as in 1e3 or y.
        doubtful = text[:1].isdigit() or len(text) == 1
        style = "|" if "\n" in text else '"' if doubtful else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Writer.add_representer(str, _Writer.represent_text)


def as_yaml(*documents: dict[str, Any]) -> str:
    return yaml.dump_all(documents, Dumper=_Writer, sort_keys=False, allow_unicode=True, width=200)
