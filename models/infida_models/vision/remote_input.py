"""Reading a node's description of a model's input, to know how many pixels it needs."""

from functools import lru_cache

from infida_models.catalog import ANY_STRETCH, Input
from infida_models.vision.framing import Size

SHAPED = "shaped-"
"""This goes before a shaped model's `resize`.

An earlier release takes that unknown value for cropping, and so keeps a frame's proportions.
"""


def remote_input(
    size: Size,
    resize: str,
    filter: str,
    crop_share: float,
    max_stretch: float = ANY_STRETCH,
    **_unknown: object,
) -> Input:
    """Return the input. The node may run a newer release, so unknown keys and values are taken."""
    return _input(size[0], size[1], resize, filter, crop_share, max_stretch)


@lru_cache(maxsize=256)
def _input(
    width: int, height: int, resize: str, filter: str, crop_share: float, max_stretch: float
) -> Input:
    way = resize.removeprefix(SHAPED)
    return Input.model_validate(
        {
            "size": (width, height),
            # Of the ways to resize, cropping needs the most pixels.
            "resize": way if way in ("stretch", "letterbox", "pad", "fit") else "crop",
            "filter": "none" if filter == "none" else "bicubic",
            "crop_share": crop_share,
            "shaped": resize.startswith(SHAPED) and way != "fit",
            "max_stretch": max_stretch,
        }
    )
