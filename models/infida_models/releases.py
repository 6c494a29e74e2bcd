"""The published files that the built-in models are made from, with their checksums."""

from dataclasses import dataclass

# This number is part of every built file's name. Raise it when conversion or quantization changes
# its result.
RECIPE = 2

_DARKNET = "https://github.com/AlexeyAB/darknet/releases/download"


@dataclass(frozen=True)
class Release:
    """A release is one file, as its publisher gives it."""

    name: str
    url: str
    """For a file on Hugging Face, this is `hf:OWNER/NAME@REVISION/FILE`."""
    size: int
    sha256: str
    on_demand: bool
    """This is true if the file is downloaded when it is needed, without `infida models pull`."""
    suffix: str = ".weights"

    @property
    def file_name(self) -> str:
        return self.name + self.suffix


TINY = Release(
    "yolov4-tiny",
    f"{_DARKNET}/darknet_yolo_v4_pre/yolov4-tiny.weights",
    24_251_276,
    "cf9fbfd0f6d4869b35762f56100f50ed05268084078805f0e7989efe5bb8ca87",
    on_demand=True,
)
FULL = Release(
    "yolov4",
    f"{_DARKNET}/darknet_yolo_v3_optimal/yolov4.weights",
    257_717_640,
    "e8a4f6c62188738d86dc6898d82724ec0964d0eb9d2ae0f0a9d53d65d108d562",
    on_demand=False,
)
DETR = Release(
    "detr-resnet-50",
    "hf:facebook/detr-resnet-50@1d5f47bd3bdd2c4bbfa585418ffe6da5028b4c0b/model.safetensors",
    166_587_896,
    "830f5e2eeaada8c8c8281779dcc8ab12833972eb8514ed0a35be6c1d4420ad81",
    on_demand=True,
    suffix=".safetensors",
)
RELEASES = {release.name: release for release in (TINY, FULL, DETR)}

# This is the United States Navy's portrait of Grace Hopper, which is in the public domain.
# Matplotlib ships it, so it is seldom downloaded.
PHOTO = Release(
    "grace_hopper",
    "https://raw.githubusercontent.com/matplotlib/matplotlib/v3.10.0/lib/matplotlib/mpl-data/"
    "sample_data/grace_hopper.jpg",
    61_306,
    "a8ca6d734765703b09728ab47fe59f473d93ae3967fc24c7c0288c3c7adb7130",
    on_demand=True,
    suffix=".jpg",
)
