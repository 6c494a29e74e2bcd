"""Telling which format a user's labelled images are in."""

from collections.abc import Sequence
from pathlib import Path

from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.evaluation.coco_json import read_coco
from infida_models.evaluation.samples import Annotation, Sample, images_in
from infida_models.evaluation.yolo_text import read_yolo
from infida_models.labels import comparable


def read_dataset(data: Path, family: Sequence[Variant], images: Path | None = None) -> list[Sample]:
    """The labelled images at `data`, with labels spelt as the runnable `family` spells them."""
    if not data.exists():
        raise InputError(
            f"there is no {data}; give a COCO JSON file or a folder of labelled images"
        )
    if family[0].kind == "classification":
        samples = _read_class_folders(data)
    elif annotations := _coco_file(data):
        samples = read_coco(annotations, images)
    else:
        orders = {variant.class_names for variant in family}
        samples = read_yolo(data, family[0].class_names if len(orders) == 1 else None)
    return _in_own_words(data, samples, family[0])


def _coco_file(data: Path) -> Path | None:
    if not data.is_dir():
        return data if data.suffix.lower() == ".json" else None
    files = sorted([*data.glob("[!.]*.json"), *data.glob("annotations/*.json")])
    # Labelling tools leave notes in JSON beside YOLO labels.
    if (data / "labels").is_dir() or not files:
        return None
    if len(files) > 1:
        raise InputError(f"{data} has {len(files)} JSON files; name one, such as --data {files[0]}")
    return files[0]


def _read_class_folders(data: Path) -> list[Sample]:
    paths = [image.relative_to(data) for image in images_in(data)]
    if loose := next((path for path in paths if len(path.parts) == 1), None):
        raise InputError(f"{data / loose} has no class; put images in one folder a class")
    return [Sample(data / path, (Annotation(path.parts[0]),)) for path in paths]


def _in_own_words(data: Path, samples: list[Sample], variant: Variant) -> list[Sample]:
    spelling = {comparable(name): name for name in variant.class_names}
    used = {annotation.label for sample in samples for annotation in sample.annotations}
    own = {
        label: label if label in variant.class_names else spelling[comparable(label)]
        for label in used
        if comparable(label) in spelling
    }
    unknown = ", ".join(sorted(used - own.keys())[:8])
    if not own:
        raise InputError(
            f"{data} labels {unknown or 'nothing'}, but '{variant.name}' knows "
            f"{', '.join(variant.class_names[:8])}; the names have to match"
        )
    if unknown:
        note(
            f"Leaving out labels that the model does not know ({len(used - own.keys())}): {unknown}"
        )
    renamed = [
        Sample(
            s.image,
            tuple(
                Annotation(own[t.label], t.box, t.crowd) for t in s.annotations if t.label in own
            ),
        )
        for s in samples
    ]
    return [sample for sample in renamed if sample.annotations or variant.kind == "detection"]
