"""Videos as images, and their labels in MOTChallenge's format or as a table."""

import atexit
import csv
import math
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from infida_base.errors import InputError, require_extra
from infida_base.files import read_text
from infida_base.progress import note
from infida_models.evaluation.pixel_boxes import Box, Marked, samples_in_shares
from infida_models.evaluation.samples import Dataset, images_in
from infida_models.vision.formats import is_video

if TYPE_CHECKING:
    from infida_models.vision.video import Picked

MOST_FRAMES = 200
"""So many frames of a video are used. Its neighbouring frames say little that is new."""
_COLUMNS = ("frame", "label", "x1", "y1", "x2", "y2")
# In MOT16 and later, class 1 is a pedestrian. These others are people who count neither way: on a
# vehicle, not walking, a distractor such as a poster, and a reflection.
_PEDESTRIAN, _IGNORED_PEOPLE = 1, (2, 7, 8, 12)
_Item = TypeVar("_Item")
_Boxes = dict[int, list[Box]]


def spread(items: Sequence[_Item], count: int) -> list[_Item]:
    """Return at most `count` of the items, evenly spaced."""
    if len(items) <= count:
        return [*items]
    return [items[int((n + 0.5) * len(items) / count)] for n in range(count)]


def pictures_in(place: Path, most_frames: int = MOST_FRAMES) -> list[Path]:
    """Return a folder's images, or a video's frames as image files that last until the exit."""
    if not is_video(place):
        return images_in(place)
    require_extra("cameras", "av", "reading a video")
    from infida_models.vision.video import evenly_spaced

    return [image for _, image in _saved(place, evenly_spaced(place, most_frames))]


def labels_of(place: Path) -> Path | None:
    """Return the file with the labels of a video or of a MOTChallenge sequence, if there is one."""
    if is_video(place):
        beside = [place.with_suffix(".csv"), place.with_suffix(".txt")]
        places = [*beside, place.parent / "gt/gt.txt", place.parent / "gt.txt"]
    else:
        places = [place / "gt/gt.txt"]
    return next((path for path in places if path.is_file()), None)


def is_footage(data: Path) -> bool:
    is_labels = data.is_file() and (data.name == "gt.txt" or data.suffix.lower() == ".csv")
    return is_labels or is_video(data) or labels_of(data) is not None


def read_footage(data: Path, frames: Path | None, most_frames: int = MOST_FRAMES) -> Dataset:
    """`data` is a video, a sequence's folder or a file of labels. `frames` says where those are."""
    labels = data if data.is_file() and not is_video(data) else labels_of(data)
    if labels is None:
        raise InputError(
            f"{data} has no labels: put them beside it as {data.stem}.csv, or in MOTChallenge's "
            f"format as {data.stem}.txt or gt/gt.txt. infida survey needs no labels"
        )
    boxes = _read_labels(labels)
    frames = frames or (data if is_video(data) else _frames_beside(labels))
    # A labelled stretch may have empty frames. Before and after it, nobody has looked.
    numbers = spread(range(min(boxes), max(boxes) + 1), most_frames)
    if is_video(frames):
        marked = _from_video(frames, numbers, boxes)
    else:
        images = images_in(frames)
        marked = [Marked(images[n], None, boxes.get(n, [])) for n in numbers if n < len(images)]
    if len(marked) < len(numbers):
        raise InputError(f"{labels} has labels for more frames than {frames} has")
    if len(numbers) < (labelled := max(boxes) - min(boxes) + 1):
        note(f"Taking {len(numbers)} of the {labelled:,} labelled frames, evenly spaced")
    return Dataset(samples_in_shares(marked, labels), str(labels))


def _frames_beside(labels: Path) -> Path:
    folder = labels.parent.parent if labels.parent.name == "gt" else labels.parent
    if (folder / "img1").is_dir():
        return folder / "img1"
    videos = sorted(filter(is_video, folder.iterdir()))
    videos = [video for video in videos if video.stem == labels.stem] or videos
    if len(videos) != 1:
        raise InputError(f"cannot tell which frames {labels} is for; give them with --images")
    return videos[0]


def _from_video(video: Path, numbers: list[int], boxes: _Boxes) -> list[Marked]:
    require_extra("cameras", "av", "reading a video")
    from infida_models.vision.video import numbered

    saved = _saved(video, numbered(video, set(numbers)))
    return [Marked(image, each.size, boxes.get(each.number, [])) for each, image in saved]


def _saved(video: Path, frames: Iterable["Picked"]) -> Iterator[tuple["Picked", Path]]:
    scratch = Path(tempfile.mkdtemp(prefix="infida-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    # The folder's name goes into a catalog's `measured_on`.
    (folder := scratch / video.name).mkdir()
    for frame in frames:
        path = folder / f"{frame.number:07}.jpg"
        frame.upright().save(path, quality=95, subsampling=0)
        yield frame, path


def _read_labels(path: Path) -> _Boxes:
    """Return the boxes by the number of their frame, counted from 0."""
    lines = read_text(path).splitlines()
    first = next((line for line in lines if line.strip()), "")
    delimiter = max(",;\t ", key=lambda sign: first.count(sign) + (sign != " ") * first.count(sign))
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    numbered = [(line, row) for line, row in enumerate(rows, 1) if any(row)]
    header = [cell.lower() for cell in numbered[0][1]] if numbered else []
    is_table = "frame" in header
    if is_table and (missing := [name for name in _COLUMNS if name not in header]):
        raise InputError(f"{path} has no column '{missing[0]}'; it needs {', '.join(_COLUMNS)}")
    boxes: _Boxes = defaultdict(list)
    for line, row in numbered[is_table:]:
        try:
            frame, box = (
                _table_row(dict(zip(header, row, strict=False))) if is_table else _mot_row(row)
            )
        except (ValueError, KeyError) as error:
            form = "a value for each column" if is_table else "frame, id, left, top, width, height"
            raise InputError(
                f"{path}, line {line}: expected {form}, with decimal points, and frames counted "
                f"from {0 if is_table else 1}; found {delimiter.join(row)[:80]!r}"
            ) from error
        boxes[frame] += [box] if box else []
    if not boxes:
        raise InputError(f"{path} has no labels")
    return dict(boxes)


def _numbers(cells: Iterable[str]) -> list[float]:
    numbers = [float(cell) for cell in cells]
    if not all(map(math.isfinite, numbers)):
        raise ValueError("not finite")
    return numbers


def _frame(number: float) -> int:
    if number < 0 or not number.is_integer():
        raise ValueError("no frame")
    return int(number)


def _table_row(row: dict[str, str]) -> tuple[int, Box | None]:
    frame, x1, y1, x2, y2 = _numbers(row[name] for name in _COLUMNS if name != "label")
    mark = row.get("ignore", "").lower()
    is_ignored = mark == "true" or (mark not in ("", "false") and _numbers([mark]) != [0])
    if not row["label"] or x2 < x1 or y2 < y1:
        raise ValueError("no box")
    return _frame(frame), Box(row["label"], (x1, y1, x2, y2), is_ignored)


def _mot_row(row: list[str]) -> tuple[int, Box | None]:
    frame, _, left, top, width, height, *more = _numbers(filter(None, row))
    # MOT15 has a position in the world where later years have a class and a visibility.
    kind = more[1] if len(more) == 3 and more[1] > 0 else _PEDESTRIAN
    is_ignored = more[:1] == [0] or kind != _PEDESTRIAN
    # Its frames and its pixels count from 1.
    corners = left - 1, top - 1, left - 1 + width, top - 1 + height
    is_person = kind == _PEDESTRIAN or kind in _IGNORED_PEOPLE
    return _frame(frame - 1), Box("person", corners, is_ignored) if is_person else None
