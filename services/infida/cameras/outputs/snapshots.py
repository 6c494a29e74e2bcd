"""`--snapshots`: a JPEG for each event, in a folder of limited size."""

import contextlib
import io
import re
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from PIL import Image

from infida.cameras.addresses import slug
from infida.cameras.outputs.drawing import draw_layout
from infida.cameras.outputs.paths import make_folder
from infida.cameras.reports import ReportedEvent, Snapshot
from infida.cameras.scene.objects import Objects
from infida.cameras.video.frames import Frame, Scaler
from infida_base.files import replacing
from infida_base.progress import note
from infida_models.vision.drawing import draw_on
from infida_models.vision.results import Detection

_LONGEST_SIDE = 1920
_QUALITY = 85
# Only files with such a name are counted and deleted.
_OUR_NAME = re.compile(r"\d{8}T\d{9}Z_[\w-]+_[0-9a-f-]{36}\.jpg")


class SnapshotFolder:
    """The folder that all cameras share. The oldest snapshots are deleted to make room."""

    def __init__(self, folder: Path, most_mb: float) -> None:
        make_folder("--snapshots", folder)
        self._folder = folder
        self._most_bytes = most_mb * 1e6
        self._lock = threading.Lock()
        self._files: deque[tuple[Path, int]] = deque()
        self._problem = ""
        for path in sorted(folder.iterdir()):
            with contextlib.suppress(OSError):
                if _OUR_NAME.fullmatch(path.name):
                    self._files.append((path, path.stat().st_size))
        self._bytes = sum(size for _, size in self._files)

    def save(self, camera: str, reported: ReportedEvent, jpeg: bytes) -> Path | None:
        """Save the JPEG and return its path, or None if it cannot be saved.

        A failure is only a warning, because the event matters more than its picture.
        """
        time = f"{reported.time:%Y%m%dT%H%M%S%f}"[:-3]
        name = f"{time}Z_{slug(camera)[:100]}_{reported.event.event_type}_{reported.event_id}.jpg"
        with self._lock:
            if len(jpeg) > self._most_bytes:
                return self._failed("one snapshot is larger than --snapshots-mb")
            try:
                while self._bytes + len(jpeg) > self._most_bytes:
                    oldest, size = self._files.popleft()
                    self._bytes -= size
                    oldest.unlink(missing_ok=True)
                with replacing(self._folder / name) as scratch:
                    scratch.write_bytes(jpeg)
            except OSError as error:
                return self._failed(str(error.strerror))
            self._files.append((self._folder / name, len(jpeg)))
            self._bytes += len(jpeg)
            self._problem = ""
            return self._folder / name

    def _failed(self, problem: str) -> Path | None:
        if problem != self._problem:
            self._problem = problem
            note(f"warning: snapshots are not saved in {self._folder}: {problem}")
        return None


class Snapshots:
    """Makes the snapshots of one camera.

    An object that is gone is shown in the frame where it was last found.
    """

    def __init__(self, folder: SnapshotFolder, camera: str) -> None:
        self._folder = folder
        self._camera = camera
        self._scaler = Scaler()
        self._last_found: dict[int | None, tuple[Frame, Detection]] = {}

    def add_to(
        self, events: Sequence[ReportedEvent], frame: Frame, objects: Objects, inferred: bool
    ) -> list[ReportedEvent]:
        """Return the events with their snapshots. Call this for every frame."""
        if inferred:
            self._last_found |= {t.id: (frame, t.seen) for t in objects.tracks if not t.misses}
        with_snapshots = [self._with_snapshot(event, objects) for event in events]
        self._last_found = {t.id: self._last_found[t.id] for t in objects.tracks if t.id}
        return with_snapshots

    def _with_snapshot(self, reported: ReportedEvent, objects: Objects) -> ReportedEvent:
        frame, found = self._last_found[reported.event.id]
        scale = min(1, _LONGEST_SIDE / max(frame.shown_size))
        width, height = (max(round(side * scale), 1) for side in frame.shown_size)
        image = Image.fromarray(self._scaler.upright(frame, (width, height)))
        draw_layout(image, objects.layout)
        found = replace(found, label=reported.event.label)
        draw_on(image, [found.scaled(width / frame.size[0], height / frame.size[1])])
        buffer = io.BytesIO()
        image.save(buffer, "JPEG", quality=_QUALITY)
        path = self._folder.save(self._camera, reported, buffer.getvalue())
        return replace(reported, snapshot=Snapshot(buffer.getvalue(), path))
