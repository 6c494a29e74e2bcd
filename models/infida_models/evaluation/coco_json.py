"""COCO's annotation file."""

from pathlib import Path, PurePosixPath

from pydantic import BaseModel, FiniteFloat, PositiveFloat, ValidationError

from infida_base.errors import InputError
from infida_base.files import read_text
from infida_models.evaluation.pixel_boxes import Box, Marked, samples_in_shares
from infida_models.evaluation.samples import Sample


class _Image(BaseModel):
    id: int | str
    file_name: str
    width: PositiveFloat | None = None
    height: PositiveFloat | None = None


class _Annotation(BaseModel):
    image_id: int | str
    category_id: int | str
    bbox: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat]
    iscrowd: bool = False


class _Category(BaseModel):
    id: int | str
    name: str


class _File(BaseModel):
    images: list[_Image]
    annotations: list[_Annotation]
    categories: list[_Category]


def read_coco(path: Path, folder: Path | None) -> list[Sample]:
    """Read the samples. Their images are in `folder`, or in the usual places if that is None."""
    try:
        content = _File.model_validate_json(read_text(path))
    except ValidationError as error:
        fault = error.errors()[0]
        where = "".join(f"{part}: " for part in fault["loc"])
        raise InputError(f"{path} is not a COCO annotation file: {where}{fault['msg']}") from error
    labels = {str(category.id): category.name for category in content.categories}
    by_image: dict[str, list[_Annotation]] = {str(image.id): [] for image in content.images}
    if len(by_image) < len(content.images):
        raise InputError(f"{path}: two images have the same id; number them apart")
    for number, entry in enumerate(content.annotations):
        if str(entry.image_id) not in by_image or str(entry.category_id) not in labels:
            raise InputError(
                f"{path}: annotation {number} has image_id {entry.image_id} and category_id "
                f"{entry.category_id}, and one of those is not listed"
            )
        if min(entry.bbox[2:]) < 0:
            raise InputError(f"{path}: annotation {number} has a negative width or height")
        by_image[str(entry.image_id)].append(entry)
    marked = [
        Marked(
            _find(path, folder, image.file_name),
            (image.width, image.height) if image.width and image.height else None,
            [_box(entry, labels) for entry in by_image[str(image.id)]],
        )
        for image in content.images
    ]
    return samples_in_shares(marked, path)


def _box(entry: _Annotation, labels: dict[str, str]) -> Box:
    left, top, across, down = entry.bbox
    corners = left, top, left + across, top + down
    return Box(labels[str(entry.category_id)], corners, entry.iscrowd)


def _find(annotations: Path, folder: Path | None, file_name: str) -> Path:
    written = PurePosixPath(file_name.replace("\\", "/"))
    here = annotations.absolute().parent
    split = annotations.stem.rpartition("_")[2]
    usual = [base / inner for base in (here, here.parent) for inner in ("images", split, "")]
    for name in (written, written.name):
        for place in [folder] if folder else usual:
            if (place / name).is_file():
                return place / name
    raise InputError(f"cannot find {file_name} of {annotations}; give its folder with --images")
