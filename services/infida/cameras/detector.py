"""Sending frames to a node, at the size that the task's models can use."""

from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import simplejpeg

from infida.cameras.scene import boxes
from infida.cameras.scene.shapes import Box
from infida.cameras.video.frames import Frame, Scaler
from infida.client import Client, InfidaError, Result
from infida_base.document import suggest
from infida_base.errors import InputError
from infida_models.catalog import Input
from infida_models.vision.decoding import Pixels
from infida_models.vision.framing import Size, shrunk_size
from infida_models.vision.remote_input import remote_input
from infida_models.vision.results import Detection

# A model needs fine detail and colour more than the human eye does.
_QUALITY = 92
_SUBSAMPLING = "444"
_REFRESH_SECONDS = 60.0
# Once a node has chosen tiles, frames keep the pixels for them. It may skip some while it is busy.
_TILED_SECONDS = 60.0
_FINAL_STATUSES = (400, 401, 403, 404, 413, 415, 422)


@dataclass(frozen=True)
class Task:
    name: str
    classes: tuple[str, ...]
    """The classes that the task reports. It is empty if the task reports all that models know."""
    inputs: dict[str, Input]
    """The input of each variant. It is empty if the node gives none: frames are then not shrunk."""
    detects: bool
    tiles: bool = False

    @classmethod
    def named(cls, name: str | None, network: dict[str, Any]) -> "Task":
        """Find a task in a node's answer to `/network`. If `name` is None, take the first task."""
        tasks = {task["name"]: task for task in network["tasks"]}
        if (task := tasks.get(name or next(iter(tasks)))) is None:
            raise InputError(f"the node has no task '{name}'; {suggest(str(name), tasks)}")
        inputs = {key: remote_input(**spec) for key, spec in task.get("inputs", {}).items()}
        classes, detects = tuple(task["classes"] or ()), task["kind"] == "detection"
        return cls(task["name"], classes, inputs, detects, bool(task.get("tiles")))


def as_jpeg(pixels: Pixels) -> bytes:
    return bytes(simplejpeg.encode_jpeg(pixels, _QUALITY, colorsubsampling=_SUBSAMPLING))


def in_frame(found: Detection, sent: Size, crop: Box, frame: Size) -> Detection:
    """Move a box into the frame's pixels. It was found in the part `crop`, at the size `sent`."""
    left, top, right, bottom = boxes.scaled(crop, *frame)
    box = boxes.scaled(found.box, (right - left) / sent[0], (bottom - top) / sent[1])
    x1, y1, x2, y2 = (round(n, 1) for n in boxes.moved(box, complex(left, top)))
    return Detection(found.label, found.score, (x1, y1, x2, y2))


def is_final(error: InfidaError) -> bool:
    """Return whether the same request would fail again."""
    return error.status in _FINAL_STATUSES


class Detector:
    """Sends the frames of one source to a node.

    Its methods raise InfidaError if a request fails, and InputError if the task is unknown.
    """

    def __init__(self, url: str, source: str, task: str | None, min_score: float) -> None:
        self._client = Client(url, retries=0)
        self._source = source
        self._task_name = task
        self._min_score = min_score
        self._task: Task | None = None
        self._stale_at = 0.0
        self._scaler = Scaler()
        self._owes_full_frame = False
        self._tiled_until = 0.0

    def task(self) -> Task:
        if self._task is None or monotonic() > self._stale_at:
            self._task = Task.named(self._task_name, self._client.network())
            self._stale_at = monotonic() + _REFRESH_SECONDS
        return self._task

    def detect(self, frame: Frame, crop: Box, tiles: bool | None = None) -> Result:
        """Send the part `crop` of the frame. Return the result with boxes in the frame's pixels.

        If `tiles` is None, the task decides.
        """
        task = self.task()
        shown = frame.shown_size_of(crop)
        size = self._size_to_send(task, shown, tiles)
        result = self._client.infer(
            as_jpeg(self._scaler.upright(frame, size, crop)),
            task=task.name,
            min_score=self._min_score,
            tiles=tiles,
            source=self._source,
            downscaled=size != shown or None,
        )
        self._owes_full_frame = result.wants_full_frame
        if result.tiles:
            self._tiled_until = monotonic() + _TILED_SECONDS
        if result.variant not in task.inputs:
            # A model has been added, or the node did not know any model yet. Ask again soon.
            self._stale_at = min(self._stale_at, monotonic() + 2)
        found = [in_frame(each, size, crop, frame.size) for each in result.detections]
        return replace(result, detections=found)

    def _size_to_send(self, task: Task, shown: Size, tiles: bool | None) -> Size:
        if self._owes_full_frame or not task.inputs:
            return shown
        if tiles is None:
            tiles = task.tiles or monotonic() < self._tiled_until
        return shrunk_size(shown, [*task.inputs.values()], tiles)

    def close(self) -> None:
        self._client.close()
