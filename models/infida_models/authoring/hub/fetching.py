"""Getting a repository's ONNX file, and reading what its other files say about the model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from infida_base.errors import InputError
from infida_models.authoring.hub import description, exporter, processors
from infida_models.authoring.hub.repository import CONFIG, Repository, open_repository
from infida_models.catalog import LayoutName

_PROCESSOR = "preprocessor_config.json"


@dataclass(frozen=True)
class Published:
    model: Path
    stem: str
    layout: LayoutName
    class_names: tuple[str, ...] | None
    input: dict[str, Any]
    """These are keys of a variant's `input`. There are none without an image processor."""
    origin: dict[str, str | None]
    """This holds the variant's source, revision and licence."""


def fetch(source: str, scratch: Path, may_export: bool, has_labels: bool) -> Published:
    """Get the model and its settings. Check the small files before downloading any large one."""
    repository = open_repository(source)
    if CONFIG not in repository.names:
        raise InputError(f"the folder has no {CONFIG}; name the model's files themselves")
    config = repository.settings(CONFIG)
    layout = description.layout_of(config)
    settings = _input(repository, config)
    names = description.class_names(config)
    if not names and not has_labels:
        names = description.implied_class_names(config)
    folder = scratch / "published"
    folder.mkdir()
    if name := repository.onnx_name():
        model = repository.copy_onnx(name, folder)
    elif "auto_map" in config:
        raise InputError("it brings code of its own, which infida never runs; export it yourself")
    elif may_export:
        task = "image-classification" if layout == "logits" else "object-detection"
        model = exporter.export(repository, "timm" if description.is_timm(config) else task, folder)
    else:
        raise InputError(
            "it has no ONNX file; add --export to make one with Optimum, which is installed "
            f"apart from infida and takes {exporter.SIZE}"
        )
    origin = {
        "source": repository.source if repository.revision else None,
        "revision": repository.revision,
        "licence": repository.licence(),
    }
    return Published(model, repository.stem, layout, names, settings, origin)


def _input(repository: Repository, config: dict[str, Any]) -> dict[str, Any]:
    name = CONFIG if description.is_timm(config) else _PROCESSOR
    try:
        if name == CONFIG:
            return processors.timm_input(config["pretrained_cfg"])
        settings = repository.settings(name)
        if not settings:
            return {}
        return processors.transformers_input(settings, config.get("model_type", ""))
    except KeyError as error:
        raise InputError(f"{name} lacks the key {error}") from error
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"{name} has a size or a value that makes no sense: {error}") from error
