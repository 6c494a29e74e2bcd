"""`--still`: one frame of each source, with a grid from which to read the points of a shape."""

import contextlib
import threading
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from infida.cameras.outputs.drawing import draw_grid, draw_layout
from infida.cameras.outputs.paths import make_folder, paths_for
from infida.cameras.source import Source
from infida.cameras.video.errors import SourceLost
from infida.cameras.video.frames import Scaler
from infida.cameras.video.reading import Reader
from infida_base.errors import InputError
from infida_base.progress import note

_LONGER_SIDE = 1600


def save_stills(sources: Sequence[Source], out: Path) -> bool:
    """Save one frame of each source. Return False if any source failed."""
    # A name without a suffix is a folder, also for one source.
    if not out.suffix:
        make_folder("--still", out)
    paths = paths_for(sources, "--still", out, (".jpg", ".jpeg", ".png"))
    saved = 0
    for source, path in zip(sources, paths, strict=True):
        try:
            _still(source).save(path, quality=90)
        except (InputError, SourceLost, OSError) as error:
            note(f"error: {source.name}: {error}")
        else:
            saved += 1
            note(f"{source.name}: drew {path}")
    return saved == len(sources)


def _still(source: Source) -> Image.Image:
    with contextlib.closing(Reader(source).frames(threading.Event())) as frames:
        frame = next(frames)
        width, height = (round(n * _LONGER_SIDE / max(frame.shown_size)) for n in frame.shown_size)
        image = Image.fromarray(Scaler().upright(frame, (max(width, 1), max(height, 1))))
    draw_grid(image)
    draw_layout(image, source.layout)
    return image
