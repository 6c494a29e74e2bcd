"""The usual ways to prepare a model's input, and the flags that name them."""

from collections.abc import Mapping
from typing import Any

from infida_models.catalog import NAMED_PIXELS, Input, Variant

_PIXEL_KEYS = ("pixels", "mean", "std")


def with_other_pixels(variant: Variant) -> list[Variant]:
    """Return the variant with each usual range of pixel values, in each order of channels.

    The present order of channels comes first.
    """
    present = variant.preprocessing.channels
    orders = [present] if present == "grey" else dict.fromkeys([present, "rgb", "bgr"])
    ranges = [_range_of(name, variant.preprocessing.depth) for name in NAMED_PIXELS]
    return [
        with_input(variant, {**pixels, "channels": channels})
        for channels in orders
        for pixels in ranges
        if pixels
    ]


def with_other_resizing(variant: Variant) -> list[Variant]:
    """Return the variant with each usual way of resizing. The present way comes first."""
    spec = variant.preprocessing
    usual = ["crop"] if variant.kind == "classification" else ["letterbox", "pad"]
    others = (resize for resize in ("stretch", *usual) if resize != spec.resize)
    return [variant, *(with_input(variant, {"resize": each, "crop_share": 1.0}) for each in others)]


def flags_of(spec: Input) -> str:
    own = {key: getattr(spec, key) for key in _PIXEL_KEYS}
    pixels = next((name for name in NAMED_PIXELS if _range_of(name, spec.depth) == own), None)
    if pixels is None:
        numbers = (f" --{k} {','.join(map(str, own[k]))}" for k in ("mean", "std") if own[k])
        pixels = spec.pixels + "".join(numbers)
    return f"--pixels {pixels} --channels {spec.channels} --resize {spec.resize}"


def _range_of(name: str, depth: int) -> dict[str, Any] | None:
    """Return the settings of a named range of pixels, for an image with `depth` channels.

    Return None if the image is grey, and the range treats the colours differently.
    """
    named = NAMED_PIXELS[name]
    if depth == 1 and len({*named.get("mean", ())}) > 1:
        return None
    return {"pixels": named["pixels"]} | {k: named.get(k, ())[:depth] for k in ("mean", "std")}


def with_input(variant: Variant, settings: Mapping[str, Any]) -> Variant:
    return variant.model_copy(update={"input": variant.preprocessing.model_copy(update=settings)})
