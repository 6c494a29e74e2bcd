"""The answer to an inference request, from this node's model or from a peer."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NotRequired, Self, TypedDict

import orjson
from pydantic import TypeAdapter

from infida.node.exchange.query import Query
from infida_models.vision.merging import added_and_dropped, merged
from infida_models.vision.results import MAX_DETECTIONS, ImageSize, Prediction

PLAIN_OUTCOMES = {"sure": "not worth it"}
"""Programs rely on the outcome `sure`, but a model that keeps a frame may be far from sure."""
_PREDICTION = TypeAdapter(Prediction)


class OptionCost(TypedDict):
    """This is one row of `explain`. `docs/api.md` describes the keys."""

    node: str
    variant: str
    accuracy: float
    site_accuracy: float
    rtt_ms: float
    upload_ms: float
    link_wait_ms: float
    inference_ms: float
    tiles: int
    wait_ms: float
    wait_cost_ms: float
    accuracy_cost_ms: float
    cost_ms: float
    excluded: str | None
    chosen: NotRequired[bool]


@dataclass(slots=True)
class ModelRun:
    """This is the result of running a model on this node."""

    prediction: Prediction | None
    """This is None when the model is emulated."""
    queue_ms: float
    inference_ms: float
    doubt: float | None = None
    """This says how unsure the model is of the image. It is set for a task that escalates."""
    batch: int | None = None
    """This many images were in the run. It is None for a model that never runs batches."""
    pieces: int = 1
    tiles: int = 0


class Revision(NamedTuple):
    """This is what a second look has done to a first answer."""

    first_variant: str
    first_had_tiles: bool
    had_tiles: bool
    added: int
    dropped: int
    """These two count the client's boxes. A changed class counts as one of each."""


@dataclass(slots=True)
class Answer:
    task: str
    variant: str
    accuracy: float
    node: str
    queue_ms: float
    total_ms: float
    _json: dict[str, Any]
    """The JSON is kept whole, so that keys from a newer release upstream still reach the client."""
    doubt: float | None = None
    is_counted: bool = False
    """This is true if the answer's inference is already in this node's counts."""
    sent_bytes: int = 0
    """This node has sent so many bytes of the image to another, for this answer."""
    revision: Revision | None = None

    @classmethod
    def of(
        cls,
        run: ModelRun,
        task: str,
        variant: str,
        accuracy: float,
        path: list[str],
        file: str | None = None,
    ) -> Self:
        found = run.prediction
        content: dict[str, Any] = {
            "task": task,
            "variant": variant,
            "file": file,
            "accuracy": accuracy,
            "node": path[-1],
            "path": path,
            "emulated": found is None,
            "image": found and found.image,
            "detections": found.detections if found else (),
            "tiles": run.tiles,
            "timing_ms": {"queue": run.queue_ms, "inference": run.inference_ms},
        }
        if run.pieces > 1:
            content["pieces"] = run.pieces
        if found and found.truncated:
            content["truncated"] = True
        if run.batch is not None:
            content["batch"] = run.batch
        if found and found.classes is not None:
            content["classes"] = found.classes
        return cls(task, variant, accuracy, path[-1], run.queue_ms, 0.0, content, run.doubt)

    @classmethod
    def from_peer(cls, content: dict[str, Any]) -> Self | None:
        """Read a peer's answer. Return None if it lacks a key that every node on the path reads."""
        match content:
            case {
                "task": str(task),
                "variant": str(variant),
                "node": str(node),
                "accuracy": float() | int() as accuracy,
                "timing_ms": {"total": float() | int() as total_ms},
            }:
                return cls(task, variant, accuracy, node, 0.0, total_ms, content)
        return None

    @property
    def emulated(self) -> bool:
        return bool(self._json["emulated"])

    @property
    def is_batched(self) -> bool:
        """Return whether the answer's model runs batches, and so serves more when more wait."""
        return "batch" in self._json

    @property
    def tiles(self) -> int:
        return int(self._json.get("tiles", 0))

    @property
    def runs(self) -> int:
        return int(self._json.get("pieces", 1)) + self.tiles

    @property
    def inference_ms(self) -> float:
        given = self._json["timing_ms"].get("inference")
        return given if isinstance(given, float | int) else 0.0

    @property
    def file(self) -> str:
        return str(self._json.get("file") or "")

    @property
    def remarks(self) -> dict[str, str | bool | int]:
        """Return the keys that the other protocols pass on, where the answer has a value."""
        keys: tuple[str, ...] = ("file", "trial", "tiles", "tiles_skipped", "pieces", "truncated")
        keys += ("wants_full_frame", "warning")
        return {key: value for key in keys if (value := self._json.get(key))}

    def complete_from_peer(self, max_detections: int | None) -> None:
        """Add the keys and the limit that a node of an earlier release does not know."""
        if "tiles" not in self._json:
            self._json["tiles"] = 0
            # Such a node cuts its list at the usual length, and does not say so.
            if len(self._json.get("detections", ())) >= MAX_DETECTIONS:
                self._json["truncated"] = True
        # A node of an earlier release may also lie on the way, and has then dropped the limit.
        self._cut(max_detections)

    def note_skipped_tiles(self, reason: str) -> None:
        """Say why the answer has no tiles, unless it has some or a node above has said why."""
        if not self.tiles:
            self._json.setdefault("tiles_skipped", reason)

    def _cut(self, max_detections: int | None) -> None:
        most = max_detections or MAX_DETECTIONS
        if len(detections := self._json.get("detections", ())) > most:
            self._json |= {"detections": detections[:most], "truncated": True}

    def prediction(self) -> Prediction:
        """Return what the model found.

        For an emulated answer, the image has no size and there are no detections.
        """
        if self.emulated:
            return Prediction(ImageSize(0, 0), [])
        return _PREDICTION.validate_python(self._json)

    def scale_to(self, width: int, height: int) -> None:
        """Turn an answer for a shrunk image into one for the client's image, of this size."""
        if sent := self._json.get("image"):
            factors = [width / sent["width"], height / sent["height"]] * 2
            for found in self._json["detections"]:
                found["box"] = [round(n * k, 1) for n, k in zip(found["box"], factors, strict=True)]
            sent.update(width=width, height=height)

    def show_as_trial(self, task: str) -> None:
        """Mark this as a trial's answer, and name it `task`, which the client asked for."""
        self.task = task
        self._json |= {"task": task, "trial": True}

    def take_over(self, first: "Answer", merge: bool, query: Query) -> None:
        """Replace `first`, the answer of a model that was unsure of the frame.

        With `merge`, the detections of both answers are merged.
        """
        self._json["escalated_from"] = first.variant
        had_tiles = self.tiles > 0
        saw_as_much = had_tiles or not first.tiles
        if not saw_as_much:
            self._json["tiles"] = first.tiles
            self._json.pop("tiles_skipped", None)
        before, after = first.prediction(), self.prediction()
        if merge and not self.emulated and "classes" not in self._json:
            boxes = merged(before.detections, after.detections, query.min_score, saw_as_much)
            self._json["detections"] = boxes
            self._cut(query.max_detections)
            after = replace(after, detections=self._json["detections"])
            if "truncated" in first._json:
                self._json["truncated"] = True
        changes = added_and_dropped(before, after)
        self.revision = Revision(first.variant, first.tiles > 0, had_tiles, *changes)

    def note_unknown(self, parameters: tuple[str, ...]) -> None:
        warning = f"the node does not know, and has ignored: {', '.join(parameters)}"
        if "classes" in parameters:
            warning += ". To choose classes, name a task that has them"
        self._json["warning"] = warning

    def ask_for_full_frame(self) -> None:
        self._json["wants_full_frame"] = True

    def explain_escalation(self, first: "Answer", outcome: str, weight: float, rank: float) -> None:
        keys = ("node", "variant", "file", "accuracy", "detections", "classes")
        self._json.setdefault("explain", {})["escalation"] = {
            "outcome": outcome,
            "result": PLAIN_OUTCOMES.get(outcome, outcome),
            "doubt": round(first.doubt or 0.0, 3),
            "times_usual_gain": round(weight, 2),
            "more_doubtful_share": round(rank, 2),
            "first": {key: first._json[key] for key in keys if key in first._json},
        }

    def explained_options(self) -> list[OptionCost]:
        return list(self._json.get("explain", {}).get("options", ()))

    def explain(self, alpha: float, reason: str, options: list[OptionCost]) -> None:
        explanation = self._json.setdefault("explain", {})
        explanation |= {"alpha": alpha, "reason": reason, "options": options}

    def to_json(self) -> bytes:
        self._json["timing_ms"]["total"] = self.total_ms
        return orjson.dumps(self._json)
