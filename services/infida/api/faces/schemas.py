"""The shapes of the native routes' answers, for the OpenAPI page."""

from typing import Any

from pydantic import BaseModel, Field

from infida_models.vision.results import ClassScore, Detection, ImageSize

_FILE = "The model file's SHA-256, or a built-in model's key. Null for a variant without a file"


class Error(BaseModel):
    error: str = Field(description="What is wrong and what to do")


class Timing(BaseModel):
    queue: float = Field(description="Waiting for the device", examples=[0.2])
    inference: float = Field(examples=[70.1])
    total: float = Field(description="At the entry node, links included", examples=[86.0])


class Inference(BaseModel):
    task: str = Field(examples=["objects"])
    variant: str = Field(examples=["tiny-416p"])
    file: str | None = Field(None, description=_FILE)
    trial: bool = Field(False, description="Present if the task's trial answered")
    warning: str | None = Field(None, description="Present if a parameter is unknown")
    wants_full_frame: bool = Field(
        False, description="Present if an audit wants the source's next frame at full size"
    )
    accuracy: float = Field(description="The variant's, in points", examples=[38.7])
    node: str = Field(description="The node that ran the model", examples=["metro"])
    path: list[str] = Field(examples=[["station-1", "metro"]])
    emulated: bool = Field(description="If true no model ran", examples=[False])
    image: ImageSize | None = Field(description="Null when emulated")
    detections: list[Detection] = Field(
        description="Best score first. A box is x1, y1, x2, y2 in pixels of the upright image",
        examples=[[{"label": "dog", "score": 0.87, "box": [137.0, 205.4, 319.4, 541.9]}]],
    )
    classes: list[ClassScore] | None = Field(None, description="For a classification task")
    truncated: bool = Field(False, description="Present if `max_detections` has cut the list")
    tiles: int = Field(description="How many tiles ran", examples=[0])
    tiles_skipped: str | None = Field(None, description="Why none ran, if tiles were asked for")
    pieces: int | None = Field(None, description="Present if a very long image ran in pieces")
    batch: int | None = Field(None, description="The images in its run, if the model batches")
    timing_ms: Timing
    explain: dict[str, Any] | None = Field(None, description="With `explain=true`")


class Share(BaseModel):
    task: str = Field(examples=["objects"])
    variant: str = Field(examples=["tiny-416p"])
    copies: float = Field(examples=[0.94])


class Loaded(Share):
    file: str | None = Field(description=_FILE)
    copies: int = Field(examples=[1])
    memory_mb: float = Field(description="Of all copies together", examples=[62])
    pinned: bool = Field(description="Held because this node is the task's repository")
    shared_by: list[str] | None = Field(None, description="If several tasks use these copies")


class Figures(BaseModel):
    site_accuracy: float = Field(description="The mean of the site's sources", examples=[97.8])
    agreement_percent: float = Field(description="With the reference", examples=[98.2])
    margin_percent: float = Field(
        description="The truth lies within this, 19 times in 20", examples=[3.1]
    )
    samples: int = Field(description="Audited frames with an object", examples=[60])
    in_use: bool = Field(description="Whether it gives some source most of its answers")


class Agreement(Figures):
    variant: str = Field(examples=["tiny-416p"])
    catalog_accuracy: float = Field(examples=[38.7])
    fell_from_percent: float | None = Field(description="If it was clearly higher this week")
    with_tiles: Figures | None


class Audit(BaseModel):
    task: str = Field(examples=["people"])
    large_model: str | None = Field(examples=["detr-640p"])
    state: str = Field(examples=["settled"])
    variants: list[Agreement]


class Allocation(BaseModel):
    node: str = Field(examples=["station-1"])
    slot: int = Field(examples=[17])
    policy: str = Field(examples=["infida-stable"])
    budget_mb: float | None = Field(description="Null without a budget", examples=[160])
    used_mb: float = Field(description="With models being loaded or unloaded", examples=[62])
    loaded: list[Loaded]
    fractional: list[Share] = Field(description="The policy's state, without shares near zero")
    audits: list[Audit] = Field(description="For the tasks that have been audited here")
    sources: list[dict[str, Any]] = Field(description="What each camera gets, and its options")
    trials: list[dict[str, Any]] = Field(description="The verdict of each trial at this node")


def errors(meanings: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    """Return the OpenAPI responses for a route's error statuses."""
    return {status: {"model": Error, "description": text} for status, text in meanings.items()}


INFERENCE_ERRORS = errors(
    {
        400: "The body is no image, or a parameter is wrong",
        403: "The client's key does not allow the task",
        404: "Unknown task; the answer lists the known ones",
        408: "The upload stalled",
        413: "Too many bytes or pixels",
        415: "An image format that is not read",
        422: "No loaded model meets the request's needs; the answer lists what is on offer",
        429: "The client is over its rate; see Retry-After",
        503: "Overloaded or cut off; see Retry-After",
        504: "No answer before the deadline",
    }
)
