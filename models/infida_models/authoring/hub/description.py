"""What `config.json` says that a model is: its kind, its output and its classes."""

import json
from collections.abc import Mapping
from typing import Any

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.catalog import LayoutName
from infida_models.labels import COCO_BY_ID, comparable, is_name, is_object, respelled
from infida_models.storage import hub

# These add a last logit for "no object". Other detectors of the DETR kind use a sigmoid.
_SOFTMAX_DETECTORS = ("detr", "table-transformer", "yolos")
_IMAGENET_CLASSES = 1000
_IMAGENET_NAMES = "microsoft/resnet-50", "34c2154c194f829b11125337b98c8f5f9965ff19"
_MOST_CLASSES = 100_000
# Each of these keys of config.json occurs only in the kind of model that is named beside it.
_OTHER_KINDS = {
    "num_mel_bins": "a model for speech",
    "conv_dim": "a model for speech",
    "text_config": "a model for text and images together",
    "decoder": "a model that writes text",
    "vocab_size": "a model for text, which takes no images",
}


def is_timm(config: Mapping[str, Any]) -> bool:
    return isinstance(config.get("pretrained_cfg"), dict)


def layout_of(config: Mapping[str, Any]) -> LayoutName:
    """Return the model's layout.

    Raise InputError unless it is an image classifier or a detector.
    """
    if config.get("problem_type") == "multi_label_classification":
        raise InputError(
            "it gives several labels for an image; add a sigmoid to its ONNX file, and import that"
        )
    listed = config.get("architectures")
    architecture = str(listed[0]) if isinstance(listed, list) and listed else ""
    if is_timm(config) and config.get("num_classes") != 0:
        return "logits"
    if "ForImageClassification" in architecture:
        return "logits"
    if architecture.endswith("ForObjectDetection") and "text_config" not in config:
        return "detr" if config.get("model_type") in _SOFTMAX_DETECTORS else "detr-sigmoid"
    kind = next((kind for key, kind in _OTHER_KINDS.items() if key in config), None)
    if not (architecture or kind or is_timm(config)):
        raise InputError("config.json names no architecture; import the ONNX file by itself")
    raise InputError(
        f"it is {architecture or config.get('model_type') or config.get('architecture')}, "
        f"{kind or 'which gives neither classes nor boxes'}; infida serves image classifiers "
        "and object detectors"
    )


def class_names(config: Mapping[str, Any]) -> tuple[str, ...] | None:
    """Return the class names as they are published. COCO's names get our own spelling."""
    names = config.get("id2label") or config.get("label_names")
    if isinstance(names, dict):
        if not all(key.isdecimal() and int(key) < _MOST_CLASSES for key in names):
            raise InputError("config.json: the keys of id2label should be class numbers")
        numbered = {int(key): name for key, name in names.items()}
        names = [numbered.get(number, "N/A") for number in range(max(numbered) + 1)]
    if not isinstance(names, list):
        return None
    described = config.get("label_descriptions")
    described = described if isinstance(described, dict) else {}
    texts = tuple(" ".join(str(described.get(str(name), name)).split()) for name in names)
    if wrong := [number for number, text in enumerate(texts) if not is_name(text)]:
        raise InputError(f"config.json: the name of class {wrong[0]} is empty or too long")
    # Some lists name the ids that COCO never labelled. No model has learned those.
    is_coco = len(texts) == len(COCO_BY_ID) and all(
        comparable(text) == name or not is_object(name)
        for text, name in zip(texts, COCO_BY_ID, strict=True)
    )
    return COCO_BY_ID if is_coco else respelled(texts)


def implied_class_names(config: Mapping[str, Any]) -> tuple[str, ...] | None:
    """Return ImageNet's names for a timm model with a thousand classes, as timm itself assumes."""
    if not is_timm(config) or config.get("num_classes") != _IMAGENET_CLASSES:
        return None
    note(f"It names no classes; taking ImageNet's names from hf:{_IMAGENET_NAMES[0]}")
    try:
        published = hub.cached_file(*_IMAGENET_NAMES, "config.json")
    except InputError as error:
        raise InputError(f"{error}; give the class names with --labels FILE") from error
    return class_names(json.loads(published.read_bytes()))
