"""The catalog file: families of variants that do one job at different costs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from infida_models.document import Document, Name, NonNegative, Positive, Section

VERSION = 1
BUILT_IN = Path(__file__).with_name("catalogs")


class Variant(Section):
    name: Name
    accuracy: Annotated[float, Field(ge=0, le=100)]
    # What an emulated node assumes. A real node measures its own.
    memory_mb: Positive | None = None
    fps: dict[Name, Positive] = Field(default_factory=dict)
    load_ms: NonNegative = 0


class _CatalogFile(Section):
    version: float = VERSION
    models: dict[Name, Annotated[tuple[Variant, ...], Field(min_length=1)]]


@dataclass(frozen=True)
class Catalog:
    path: Path
    families: dict[str, tuple[Variant, ...]]


def built_in_catalogs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN.glob("*.yaml"))}


def load_catalog(path: Path) -> Catalog:
    document = Document(path)
    return Catalog(path, document.parse(_CatalogFile, VERSION).models)
