"""What the survey looks at: some frames of each video, camera or folder, and any labels."""

import contextlib
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from infida.cameras.addresses import is_url, public_name
from infida.cameras.detector import as_jpeg
from infida.cameras.scene.changes import thumbnail_size
from infida.cameras.scene.shapes import WHOLE_FRAME
from infida.cameras.source import Source
from infida.cameras.sources import read_sources
from infida.cameras.video.errors import SourceLost
from infida.cameras.video.frames import Frame, Scaler
from infida.cameras.video.reading import Reader
from infida_base.errors import InputError
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.evaluation.datasets import NoLabels, read_dataset
from infida_models.evaluation.footage import labels_of, spread
from infida_models.evaluation.samples import Sample, images_in
from infida_models.vision.decoding import Pixels, upright_size_of
from infida_models.vision.formats import ImageError
from infida_models.vision.framing import Size, shrunk_size
from infida_models.vision.video import evenly_spaced

# These frames are kept in memory.
_MOST_WATCHED_FRAMES = 300


class Watched(NamedTuple):
    """This is one frame, as far as the watcher needs it to decide whether to skip it."""

    time_s: float
    size: Size
    thumbnail: Pixels
    image: bytes


@dataclass
class Stretch:
    """These frames follow each other at the source's rate."""

    source: Source
    frames: list[Watched] = field(default_factory=list)
    reading_ms: float = 0.0
    """This is the CPU time for decoding the video, for each of the frames."""
    encoding_ms: float = 0.0
    """This is the CPU time for making one of their images."""


class Footage(NamedTuple):
    images: list[bytes]
    samples: list[Sample] | None = None
    """If the source has labels, these are those of the images."""
    stretch: Stretch | None = None


class Unreadable(NamedTuple):
    problem: str


def sources_in(arguments: Sequence[str], fps: float) -> dict[str, Source | Path | Unreadable]:
    """Return each source by a name of its own. A path is a folder of images."""
    found: dict[str, Source | Path | Unreadable] = {}
    for text in arguments:
        for name, source in _sources_of(text, fps):
            unique, number = name, 1
            while unique in found:
                number += 1
                unique = f"{name}-{number}"
            found[unique] = source
    return found


def _sources_of(text: str, fps: float) -> Iterator[tuple[str, Source | Path | Unreadable]]:
    name = public_name(text) if is_url(text) else Path(text).absolute().name
    try:
        if not is_url(text) and Path(text).is_dir():
            yield name, Path(text)
        else:
            yield from ((source.name, source) for source in read_sources([text], None, fps))
    except (InputError, OSError) as error:
        yield name, Unreadable(str(error).replace(" to watch", ""))


def read(
    source: Source | Path, variants: Sequence[Variant], frames: int, seconds: float
) -> Footage:
    """Take so many frames. Of a camera, watch so many seconds. Raise InputError if that fails."""
    if isinstance(source, Path):
        return _read_folder(source, variants, frames)
    stretch = _watch(source, variants, seconds)
    if not source.is_file:
        return Footage([each.image for each in spread(stretch.frames, frames)], None, stretch)
    path, scaler = Path(source.address), Scaler()
    # Labels are for whole frames, as the video shows them.
    if labels_of(path) and source.layout.crop == WHOLE_FRAME and not source.rotate:
        with _without_bad_labels():
            samples = read_dataset(path, variants, most_frames=frames)
            return Footage([sample.image.read_bytes() for sample in samples], samples, stretch)
    picked = (
        Frame(
            each.picture,
            each.number,
            0.0,
            0.0,
            False,
            each.pixel_ratio,
            source.aspect_ratio,
            rotate=source.rotate,
        )
        for each in evenly_spaced(path, frames)
    )
    return Footage([_image(scaler, each, source, variants) for each in picked], None, stretch)


@contextlib.contextmanager
def _without_bad_labels() -> Iterator[None]:
    """The survey needs no labels, so it goes on without them."""
    try:
        yield
    except NoLabels:
        pass
    except InputError as error:
        note(f"warning: going on without labels: {error}")


def _read_folder(folder: Path, variants: Sequence[Variant], frames: int) -> Footage:
    paths, samples = images_in(folder), None
    with _without_bad_labels():
        samples = spread(read_dataset(folder, variants, most_frames=frames), frames)
    chosen = [sample.image for sample in samples] if samples else spread(paths, frames)
    images = {}
    for path in chosen:
        try:
            upright_size_of(image := path.read_bytes())
            images[path] = image
        except (ImageError, OSError) as error:
            note(f"warning: leaving out {path}: {error}")
    if not images:
        raise InputError("none of its images can be read")
    return Footage([*images.values()], samples and [s for s in samples if s.image in images])


def _watch(source: Source, variants: Sequence[Variant], seconds: float) -> Stretch:
    stretch, thumbnails, scaler = Stretch(source), Scaler("gray", "AREA"), Scaler()
    crop, encoding = source.layout.crop, 0.0
    frames = Reader(source).frames(threading.Event())
    began = time.process_time()
    try:
        with contextlib.closing(frames):
            for frame in frames:
                size = thumbnail_size(frame.shown_size_of(crop))
                thumbnail, before = thumbnails.upright(frame, size, crop), time.thread_time()
                image = _image(scaler, frame, source, variants)
                encoding += time.thread_time() - before
                stretch.frames.append(Watched(frame.time_s, frame.size, thumbnail, image))
                is_long_enough = frame.time_s >= stretch.frames[0].time_s + seconds
                if is_long_enough or len(stretch.frames) == _MOST_WATCHED_FRAMES:
                    break
    except SourceLost as error:
        if not stretch.frames:
            raise InputError(f"cannot read it: {error}") from error
        note(f"warning: {source.name} was lost after {len(stretch.frames)} frames: {error}")
    count = max(len(stretch.frames), 1)
    stretch.reading_ms = 1000 * (time.process_time() - began - encoding) / count
    stretch.encoding_ms = 1000 * encoding / count
    return stretch


def _image(scaler: Scaler, frame: Frame, source: Source, variants: Sequence[Variant]) -> bytes:
    """Return the frame with all the pixels that an audit would get."""
    crop, inputs = source.layout.crop, [variant.framing for variant in variants]
    size = shrunk_size(frame.shown_size_of(crop), inputs, tiles=True)
    return as_jpeg(scaler.upright(frame, size, crop))
