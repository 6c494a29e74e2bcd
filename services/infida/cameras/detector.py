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
from infida_models.vision.results import Detection
from infida_models.vision.shrinking import remote_input, shrunk_size

# A model needs fine detail and colour more than an eye does.
_QUALITY, _SUBSAMPLING = 92, "444"
_REFRESH_SECONDS = 60.0
_FINAL_STATUSES = (400, 401, 403, 404, 413, 415, 422)


@dataclass(frozen=True)
class Task:
    name: str
    classes: tuple[str, ...]
    """Empty if the task reports all that its models know."""
    inputs: dict[str, Input]
    """By variant. Empty if the node does not say, and whole frames are then sent."""
    detects: bool

    @classmethod
    def named(cls, name: str | None, network: dict[str, Any]) -> "Task":
        """From a node's `/network`. None is the first task."""
        tasks = {task["name"]: task for task in network["tasks"]}
        if (task := tasks.get(name or next(iter(tasks)))) is None:
            raise InputError(f"the node has no task '{name}'; {suggest(str(name), tasks)}")
        inputs = {key: remote_input(**spec) for key, spec in task.get("inputs", {}).items()}
        return cls(task["name"], tuple(task["classes"] or ()), inputs, task["kind"] == "detection")


def as_jpeg(pixels: Pixels) -> bytes:
    return bytes(simplejpeg.encode_jpeg(pixels, _QUALITY, colorsubsampling=_SUBSAMPLING))


def is_final(error: InfidaError) -> bool:
    """Whether the same request would fail again."""
    return error.status in _FINAL_STATUSES


class Detector:
    """For one source. Raises InfidaError, and InputError for an unknown task."""

    def __init__(self, url: str, task: str | None, min_score: float) -> None:
        self._client, self._task_name, self._min_score = Client(url, retries=0), task, min_score
        self._task: Task | None = None
        self._stale_at = 0.0
        self._scaler = Scaler()

    def task(self) -> Task:
        if self._task is None or monotonic() > self._stale_at:
            self._task = Task.named(self._task_name, self._client.network())
            self._stale_at = monotonic() + _REFRESH_SECONDS
        return self._task

    def detect(self, frame: Frame, crop: Box) -> Result:
        """Sends the part `crop`. The boxes are in the whole frame's own pixels."""
        task, shown = self.task(), frame.shown_size_of(crop)
        size = shrunk_size(shown, [*task.inputs.values()]) if task.inputs else shown
        image = as_jpeg(self._scaler.upright(frame, size, crop))
        result = self._client.infer(image, task=task.name, min_score=self._min_score)
        if result.variant not in task.inputs:
            # A model has been added, or the node had not heard of any yet.
            self._stale_at = min(self._stale_at, monotonic() + 2)
        left, top, right, bottom = boxes.scaled(crop, *frame.size)

        def in_frame(found: Detection) -> Detection:
            box = boxes.scaled(found.box, (right - left) / size[0], (bottom - top) / size[1])
            x1, y1, x2, y2 = (round(n, 1) for n in boxes.moved(box, complex(left, top)))
            return Detection(found.label, found.score, (x1, y1, x2, y2))

        return replace(result, detections=[*map(in_frame, result.detections)])

    def close(self) -> None:
        self._client.close()
