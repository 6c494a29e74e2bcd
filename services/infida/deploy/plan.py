"""What the Compose, Swarm and Kubernetes files share: each node's container and its files."""

import hashlib
import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import yaml

from infida.network import PRESETS, Network
from infida.network.keys import NodeKey
from infida.node.config.settings import host_label
from infida.node.node import DRAIN_SECONDS
from infida_base.document import suggest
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
    """The folder that will hold the deployment file. Paths in the file are relative to it."""
    image: str | None = None
    base_port: int = 8000
    flags: tuple[str, ...] = ()
    models_dir: str = "/srv/infida"
    """Where a repository's host keeps the user's own model files."""
    runtime_class: str | None = None
    cuda_image: str | None = None
    only: tuple[str, ...] = ()
    """The nodes that the cluster runs, if the others run elsewhere."""
    ca_file: Path | None = None
    keys_dir: Path | None = None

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
        if not self.wants_gpu(node):
            return image
        if self.cuda_image:
            return self.cuda_image
        if "@" in image:
            raise InputError(
                f"'{node}' needs the CUDA image, and a digest names only one image; "
                "give the other with --cuda-image"
            )
        return f"{image}-cuda" if ":" in image.rpartition("/")[2] else f"{image}:latest-cuda"

    def site_label(self, node: str) -> str:
        """Return the label of the machines that may run the node. A machine can have several."""
        return f"infida.site.{host_label(node)}"

    @cached_property
    def groups(self) -> list["Group"]:
        """The groups that the cluster runs. Each is one node of the file, with its replicas."""
        groups = []
        names = [written.name for written in self.network.spec.nodes]
        for name in self.only:
            if name not in names:
                raise InputError(f"--only {name} names no node; {suggest(name, names)}")
        for written in self.network.spec.nodes:
            nodes = [node.name for node in written.expanded()]
            label = host_label(written.name)
            if written.replicas and host_label(nodes[-1]) != f"{label}-{len(nodes)}":
                raise InputError(
                    f"'{written.name}' has replicas, so it needs a short name of a to z, "
                    "digits and hyphens"
                )
            if self.only and not written.url and self.is_dialled(nodes[0]):
                raise InputError(
                    f"other nodes dial '{written.name}', and with --only they do that at its url; "
                    "give it one"
                )
            if not self.only or written.name in self.only:
                groups.append(Group(written.name, label, nodes, written.replicas is not None))
        return groups

    def is_dialled(self, node: str) -> bool:
        sites = self.network.sites
        return node not in self.network.entries or len(sites.members[sites.site_of[node]]) > 1

    @property
    def needs_api_key(self) -> bool:
        """With an operator in the file, no node holds a key that opens the others."""
        return not any(client.operator for client in self.network.spec.clients)

    @property
    def key_folder(self) -> Path:
        return _tidy((self.keys_dir or self.network.path.parent / "keys").absolute())

    def has_key(self, group: "Group") -> bool:
        return bool(self.network.nodes[group.nodes[0]].keys)

    def needs_peer_secret(self, group: "Group") -> bool:
        """Return whether the group's nodes must be given the peer secret.

        A node with its own key needs the secret only to accept nodes that have no key. So a stolen
        edge machine, which no other node dials, does not give the secret away.
        """
        return not self.has_key(group) or (self._has_keyless and self.is_dialled(group.nodes[0]))

    @cached_property
    def _has_keyless(self) -> bool:
        return not all(node.keys for node in self.network.spec.nodes)

    def key_file(self, name: str) -> tuple[Path, str]:
        """Return the path of a node's key file, and a digest that identifies the key.

        `name` is the node's name as the network file has it, without a replica's number.
        """
        path = self.key_folder / f"{host_label(name)}.key"
        try:
            check = NodeKey(path.read_text(encoding="utf-8-sig", errors="replace").strip()).check
        except OSError as error:
            raise InputError(
                f"cannot read the key of '{name}' from {path}: {error.strerror}; see --keys-dir"
            ) from error
        except ValueError as error:
            raise InputError(f"{path} {error}") from error
        if not any(node.name == name and check in node.keys for node in self.network.spec.nodes):
            raise InputError(f"{path} is none of the keys that the network has for '{name}'")
        return path, digest(check)

    @cached_property
    def authority(self) -> str | None:
        """The PEM certificates in `ca_file`, or None if no file was given."""
        if self.ca_file is None:
            return None
        try:
            text = self.ca_file.read_text(encoding="utf-8", errors="replace")
        except OSError as error:
            raise InputError(f"cannot read --ca-file {self.ca_file}: {error.strerror}") from error
        if "PRIVATE KEY" in text or "-----BEGIN CERTIFICATE-----" not in text:
            raise InputError(f"--ca-file {self.ca_file} must hold PEM certificates, and no key")
        return text

    def cluster_arguments(self, group: "Group", source: str, *extra: str) -> list[str]:
        # The container gets one GPU, and sees it as number 0 whatever its number on the machine.
        device = ["--device=cuda"] if self.wants_gpu(group.nodes[0]) else []
        return self.arguments(group.name, source, *device, *extra)

    def start_settings(self, node: str) -> str:
        """Return a digest of the settings that the node reads only at its start.

        It is part of the container's definition, so a change to one of them restarts that node.
        """
        network = self.network.spec
        spec = self.network.nodes[node]
        path = urlsplit(spec.url or "").path
        return digest(repr((network.runtime, network.compute, spec.device, spec.threads, path)))

    def client_port(self, node: str) -> int:
        """Return the port of the URL that `/network` gives to clients."""
        return port_of(self.network.url(node, self.base_port))

    def arguments(self, node: str, source: str, *extra: str) -> list[str]:
        flags = ["--host=0.0.0.0", f"--port={PORT}"]
        # A node outside the cluster has no name inside it.
        if not self.only:
            flags.append(f"--peer-url=http://{{name}}:{PORT}")
        if self.base_port != 8000:
            flags.append(f"--base-port={self.base_port}")
        return ["node", *flags, *extra, *self.flags, "--", source, node]

    def model_files(self, node: str) -> list[Path]:
        """Return the user's own model files that this node must have as a repository."""
        tasks = [task for task, nodes in self.network.repositories.items() if node in nodes]
        paths = [v.own_path for task in tasks for v in self.network.variants(task) if v.own_path]
        return [] if self.network.emulated else list(dict.fromkeys(map(_tidy, paths)))

    @cached_property
    def root(self) -> Path:
        """The folder that holds the network file and all that it refers to."""
        return Path(os.path.commonpath([path.parent for path in self.files]))

    @cached_property
    def files(self) -> list[Path]:
        """The network file, and the files that it refers to."""
        files = [self.network.path]
        if self.has_own_catalog:
            files.append(self.network.catalog.path)
        files += [path for node in self.network.nodes for path in self.model_files(node)]
        return [*map(_tidy, files)]

    def inside(self, path: Path) -> str:
        """Return the path at which a container sees one of the user's files."""
        written = [v.file for task in self.network.tasks for v in self.network.variants(task)]
        for name in filter(None, [self.network.spec.catalog, *written]):
            if Path(name).is_absolute():
                raise InputError(f"containers cannot follow the path {name}; make it relative")
        return str(FILES / _tidy(path).relative_to(self.root))

    @property
    def source(self) -> str:
        """The NETWORK argument for a container: a preset's name, or the mounted file's path."""
        return self.network.name if self.is_preset else self.inside(self.network.path)

    def relative(self, path: Path) -> str:
        text = os.path.relpath(path, self.folder)
        return text if text == "." or text.startswith("..") else f"./{text}"

    @cached_property
    def services(self) -> dict[str, str]:
        """Each node's service name."""
        return {name: host_label(name) for name in self.network.nodes}


def _tidy(path: Path) -> Path:
    return Path(os.path.normpath(path))


def digest(content: str | bytes) -> str:
    data = content.encode() if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:12]


def no_variables(text: str) -> str:
    """Escape each `$`, which Compose, Swarm and Kubernetes would all read as a variable."""
    return text.replace("$", "$$")


class _Writer(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def represent_text(self, text: str) -> yaml.ScalarNode:
        # Readers disagree on which bare words are numbers or booleans, as in 1e3 or y.
        doubtful = text[:1].isdigit() or len(text) == 1
        style = None
        if "\n" in text:
            style = "|"
        elif doubtful:
            style = '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Writer.add_representer(str, _Writer.represent_text)


def as_yaml(*documents: dict[str, Any]) -> str:
    return yaml.dump_all(documents, Dumper=_Writer, sort_keys=False, allow_unicode=True, width=200)
