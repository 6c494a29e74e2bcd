"""Reading a user's labelled images, in whichever format they are."""

import re
from collections.abc import Sequence
from pathlib import Path

from infida_base.errors import InputError
from infida_base.files import files_under, read_text
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.evaluation.coco_json import read_coco
from infida_models.evaluation.footage import MOST_FRAMES, is_footage, read_footage
from infida_models.evaluation.samples import (
    Annotation,
    Dataset,
    Sample,
    images_in,
    is_image,
    label_files,
)
from infida_models.evaluation.splits import (
    best_split,
    described_images,
    listed_images,
    split_folder,
)
from infida_models.evaluation.voc_xml import count_model_labelled, read_voc
from infida_models.evaluation.yolo_text import read_yolo
from infida_models.labels import comparable
from infida_models.vision.formats import is_video

_DESCRIPTIONS = ("data.yaml", "data.yml", "dataset.yaml", "*.data")
_MANY_UNLABELLED = 0.1


class NoLabels(InputError):
    """There are images, but no labels for them."""


def read_dataset(
    data: Path,
    family: Sequence[Variant],
    images: Path | None = None,
    most_frames: int = MOST_FRAMES,
) -> list[Sample]:
    """Return the labelled images at `data`, with each label spelt as `family` spells it.

    The variants of `family` must be runnable. Of a video, at most `most_frames` are taken.
    """
    if not data.exists():
        raise InputError(
            f"there is no {data}; give a COCO JSON file or a folder of labelled images"
        )
    classifies = family[0].kind == "classification"
    if classifies:
        dataset = _read_class_folders(data)
    elif is_footage(data) or (images and is_video(images)):
        dataset = read_footage(data, images, most_frames)
    else:
        orders = {variant.class_names for variant in family}
        dataset = _read_boxes(data, images, orders.pop() if len(orders) == 1 else None)
    _describe(data, dataset, classifies)
    return _in_own_words(data, dataset.samples, family[0])


def _read_boxes(data: Path, folder: Path | None, model_names: tuple[str, ...] | None) -> Dataset:
    top = data
    if data.is_dir():
        data = _description_in(data) or _coco_file(data) or split_folder(data)
    if data.is_dir():
        data = _coco_file(data) or data
    if data.suffix.lower() == ".json" and data.is_file():
        return Dataset(read_coco(data, folder), str(data))
    names_file = None
    if data.is_dir():
        images = _voc_split(data) or _images_for(data)
    elif data.suffix.lower() in (".yaml", ".yml", ".data"):
        images, names_file = described_images(data)
    else:
        images = listed_images(data)
    texts = label_files(images, ".txt", ("labels",))
    xmls = label_files(images, ".xml", ("annotations", "labels", "xml", "xmls"))
    if xmls.count(None) < texts.count(None):
        return read_voc(images, xmls)
    if not any(texts):
        raise NoLabels(
            f"{data} has no labels: give a COCO JSON file, or put a YOLO .txt or Pascal VOC "
            ".xml file "
            "of the same name beside each image, or in 'labels' or 'Annotations' beside the images"
        )
    return read_yolo(top, images, texts, names_file, model_names)


def _description_in(folder: Path) -> Path | None:
    """Return the folder's data.yaml or obj.data, if it has one that lists the splits."""
    for pattern in _DESCRIPTIONS:
        for path in sorted(folder.glob(pattern)):
            if re.search(r"(?im)^\s*(val\w*|test|train)\s*[:=]", read_text(path)):
                return path
    return None


def _coco_file(folder: Path) -> Path | None:
    files = sorted([*folder.glob("[!.]*.json"), *folder.glob("annotations/*.json")])
    # Labelling tools leave notes in JSON beside YOLO labels, and COCO has other kinds of labels.
    files = [path for path in files if path.name != "notes.json"]
    files = [path for path in files if path.name.startswith("instances")] or files
    if (folder / "labels").is_dir() or not files:
        return None
    if len(files) == 1:
        return files[0]
    if split := best_split(folder, ((path.stem, path) for path in files)):
        return split
    raise InputError(f"{folder} has {len(files)} JSON files; name one, such as --data {files[0]}")


def _images_for(folder: Path) -> list[Path]:
    """Return the data set's images. `folder` may also be the folder that holds the labels."""
    named_for_labels = folder.name.lower() in ("annotations", "labels")
    if named_for_labels and not any(map(is_image, files_under(folder))):
        folder = folder.absolute().parent
    # VOC keeps its segmentation masks, which are images too, beside JPEGImages.
    photos = folder / "JPEGImages"
    return images_in(photos if photos.is_dir() else folder)


def _voc_split(root: Path) -> list[Path] | None:
    """Return the images of the best split in VOC's ImageSets/Main, or None if it lists none."""
    # Files such as cat_val.txt are for one class each.
    lists = [path for path in sorted(root.glob("ImageSets/Main/*.txt")) if "_" not in path.stem]
    listing = best_split(root, ((path.stem, path) for path in lists))
    if listing is None:
        return None
    by_stem = {image.stem: image for image in _images_for(root)}
    stems = [
        line.strip().rpartition("/")[2] for line in read_text(listing).split("\n") if line.strip()
    ]
    if missing := [stem for stem in stems if stem not in by_stem]:
        raise InputError(f"{listing} lists '{missing[0]}', but {root} has no image of that name")
    return [by_stem[stem] for stem in stems]


def _read_class_folders(data: Path) -> Dataset:
    folder = split_folder(data, folders_are_classes=True) if data.is_dir() else data
    paths = [image.relative_to(folder) for image in images_in(folder)]
    if loose := next((path for path in paths if len(path.parts) == 1), None):
        raise NoLabels(f"{folder / loose} has no class; put images in one folder a class")
    samples = [Sample(folder / path, (Annotation(path.parts[0]),)) for path in paths]
    marks = label_files([sample.image for sample in samples], ".xml", ())
    return Dataset(samples, "the folders' names", model_labelled=count_model_labelled(marks))


def _describe(data: Path, dataset: Dataset, classifies: bool) -> None:
    labels = [each.label for sample in dataset.samples for each in sample.annotations]
    count = len(dataset.samples)
    boxes = "" if classifies else f" with {len(labels):,} boxes"
    note(
        f"Read {count:,} images{boxes} of {len(set(labels)):,} classes from {data}; "
        f"class names from {dataset.names_from or 'the model'}"
    )
    if dataset.names_from is None:
        note(
            "warning: the labels have only numbers, so we guess that they count the classes as the "
            "model does. If not, the accuracy is wrong; put their names in classes.txt beside them"
        )
    if dataset.model_labelled:
        note(
            f"warning: {dataset.model_labelled:,} of the {count:,} images are marked as "
            "model-labelled. Until someone has corrected their labels, an accuracy on them is only "
            "the agreement with that model"
        )
    if dataset.unlabelled > _MANY_UNLABELLED * count:
        note(
            f"warning: {dataset.unlabelled:,} of the {count:,} images have no label file. "
            "They count "
            "as empty, so all that the model finds in them lowers its accuracy"
        )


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
            f"{', '.join(variant.reported_names[:8])}; the names have to match"
        )
    if unknown:
        note(
            f"Leaving out labels that the model does not know ({len(used - own.keys())}): {unknown}"
        )
    renamed = []
    for sample in samples:
        known = [each for each in sample.annotations if each.label in own]
        annotations = tuple(Annotation(own[each.label], each.box, each.crowd) for each in known)
        if annotations or variant.kind == "detection":
            renamed.append(Sample(sample.image, annotations))
    return renamed
