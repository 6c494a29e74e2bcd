"""Frames of an easy scene and of a hard one, from the shared test data."""

import io
from itertools import islice

import av

from tests.live import ROOT

DATA = ROOT.parent / "shared/data"
NEAR_PEOPLE = "one-by-one-person-detection.mp4"
CARS_FROM_ABOVE = "car-detection.mp4"


def video_frames(name, step):
    """Every `step`th frame, as JPEG."""
    frames = []
    with av.open(str(DATA / "video" / name)) as video:
        for frame in islice(video.decode(video=0), 0, None, step):
            frame.to_image().save(jpeg := io.BytesIO(), "JPEG", quality=85)
            frames.append(jpeg.getvalue())
    return frames


def photos():
    return [path.read_bytes() for path in sorted((DATA / "coco").rglob("*.jpg"))]
