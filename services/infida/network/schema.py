"""The keys of the network file. `docs/network-file.md` explains each to its users."""

import re
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    model_serializer,
)

from infida.network.keys import check_of_no_key, is_check_of_no_key
from infida_base.document import ClassName, Name, NonNegative, Positive, Section, added_key
from infida_models.vision.results import HIGHEST_MAX_DETECTIONS

VERSION = 1
MAX_TASKS, MAX_AUDITED_VARIANTS = 4096, 256
"""Nodes of every release refuse messages with more tasks, or more audited variants, than these."""
MAX_VARIANTS = 1024
"""The time and the memory of a plan grow with the square of a task's variants."""
# The braces are for {n} and {name}.
_PREFIX = re.compile(r"(/[\w~%{}-][\w.~%{}-]*)*/*", re.ASCII)
_NAME: TypeAdapter[object] = TypeAdapter(Name)
_NAMES: TypeAdapter[object] = TypeAdapter(Annotated[tuple[Name, ...], Field(min_length=1)])

_lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)


def base_url(url: str) -> str:
    """Check that `url` is a scheme, a host, perhaps a port and a path, and nothing more."""
    parts = urlsplit(url)
    extras = not _PREFIX.fullmatch(parts.path) or parts.query or parts.fragment or parts.username
    if not has_usable_port(url.replace("{n}", "1")):
        raise ValueError("should look like http://host:8000, with a port from 1 to 65535")
    if parts.scheme not in ("http", "https") or not parts.hostname or extras:
        raise ValueError("should look like http://host:8000, https://host or https://host/infida")
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}"


def has_usable_port(url: str) -> bool:
    try:
        return urlsplit(url).port != 0
    except ValueError:
        return False


def _one_or_more_names(value: object) -> object:
    # A plain union would report each mistake twice, once for each of its two forms.
    return (_NAMES if isinstance(value, list | tuple) else _NAME).validate_python(value)


class NodeSpec(Section):
    name: Name
    device: Name = "auto"
    memory_mb: NonNegative | None = None
    url: Annotated[str, AfterValidator(base_url)] | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    disk_mb: Positive = 10_240
    site: Name | None = added_key(None)
    replicas: Annotated[int, Field(ge=1, le=256)] | None = added_key(None)
    keys: tuple[str, ...] = added_key(())

    @property
    def is_shut_out(self) -> bool:
        return any(map(is_check_of_no_key, self.keys))

    def shut_out(self) -> "NodeSpec":
        """Return the node with a key that nobody has. Every release then refuses it."""
        return self.model_copy(update={"keys": (check_of_no_key(self.name),)})

    def expanded(self) -> list["NodeSpec"]:
        """Return the node itself, or its replicas as NAME-1, NAME-2 and so on.

        `{n}` in a URL is replaced with that number.
        """
        if self.replicas is None:
            return [self]
        shared = {"site": self.site or self.name, "replicas": None}
        return [
            self.model_copy(
                update=shared
                | {"name": f"{self.name}-{n}", "url": self.url and self.url.replace("{n}", str(n))}
            )
            for n in range(1, self.replicas + 1)
        ]


class LinkSpec(Section):
    between: tuple[Name, Name]
    rtt_ms: NonNegative = 1
    mbit_s: Annotated[float, Field(ge=0.001, le=1e7)] | None = added_key(None)


class TrialSpec(Section):
    models: Name
    sites: Annotated[tuple[Name, ...], Field(min_length=1)]


class TaskSpec(Section):
    name: Name
    models: Name
    repository: Annotated[str | tuple[str, ...], BeforeValidator(_one_or_more_names)]
    copies: Annotated[int, Field(ge=1, le=64)] = 1
    variants: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    classes: Annotated[tuple[ClassName, ...], Field(min_length=1)] | None = None
    shrink: bool = added_key(True)
    own_copy: bool = added_key(False)
    keep_most_accurate: bool = added_key(False)
    alpha: NonNegative | None = added_key(None)
    min_accuracy: Annotated[float, Field(ge=0, le=100)] | None = added_key(None)
    max_latency_ms: Annotated[float, Field(gt=0, le=1e9)] | None = added_key(None)
    priority: Annotated[int, Field(ge=-1_000_000, le=1_000_000)] = added_key(0)
    stay_at_site: bool = added_key(False)
    escalate: bool = added_key(False)
    audit: Annotated[float, Field(ge=0, le=1)] = added_key(0.0)
    trial: TrialSpec | None = added_key(None)
    tiles: bool | None = added_key(None)
    max_detections: Annotated[int, Field(ge=1, le=HIGHEST_MAX_DETECTIONS)] | None = added_key(None)
    max_overlap: Annotated[float, Field(ge=0, le=1)] | None = added_key(None)

    @property
    def repositories(self) -> tuple[str, ...]:
        """Return the names of the nodes or sites, in order of preference."""
        return (self.repository,) if isinstance(self.repository, str) else self.repository


class ClientSpec(Section):
    name: Name
    tasks: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    rps: Annotated[float, Field(ge=0.001, le=1e9)] | None = None
    keys: tuple[str, ...] = ()
    operator: bool = added_key(False)

    @model_serializer(mode="wrap")
    def _as_written(self, write: SerializerFunctionWrapHandler) -> object:
        # A file cannot list no tasks, so a client that may use none is written without its keys.
        return {"name": self.name} if self.tasks == () else write(self)


class NetworkSpec(Section):
    version: float = VERSION
    alpha: NonNegative = 1
    slot_seconds: Annotated[float, Field(ge=0.05, le=86_400)] = 60
    runtime: Annotated[Literal["onnx", "emulated"], _lower] = "onnx"
    compute: Annotated[Literal["shared", "per-model"], _lower] = "shared"
    inject_rtt: bool = False
    catalog: str = "yolov4"
    nodes: Annotated[tuple[NodeSpec, ...], Field(min_length=1)]
    links: tuple[LinkSpec, ...] = ()
    tasks: Annotated[tuple[TaskSpec, ...], Field(min_length=1)]
    clients: tuple[ClientSpec, ...] = added_key(())
    accept_old_proofs: bool = added_key(True)

    def as_keys(self) -> dict[str, Any]:
        """Return the keys and values of a short file that means the same."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def without_node_keys(self) -> "NetworkSpec":
        nodes = tuple(node.model_copy(update={"keys": ()}) for node in self.nodes)
        return self.model_copy(update={"nodes": nodes})
