"""Shapes, pieces and tiles, and the pixels that they need."""

import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from infida_models.catalog import Input
from infida_models.vision.formats import stored_size
from infida_models.vision.framing import (
    WHOLE,
    in_shape,
    needed_size,
    scaled_size,
    shapes_of,
    shrunk_size,
    views_of,
)
from infida_models.vision.preprocessing import prepare_views
from infida_models.vision.remote_input import remote_input
from tests.models.toys import encoded, plain

YOLO, DETR = Input(size=416, shaped=True), Input(size=640, shaped=True, max_stretch=1)
FIXED, PADDED = Input(size=416), Input(size="640x384", resize="letterbox")
SPECS = st.sampled_from([YOLO, DETR, FIXED, PADDED, Input(size="1333x800", resize="fit")])
FRAMES = st.tuples(st.integers(300, 4000), st.integers(300, 4000))


@pytest.mark.parametrize(
    ("spec", "frame", "shape"),
    [
        (YOLO, (640, 480), (416, 416)),
        (YOLO, (773, 512), (416, 416)),
        (YOLO, (1920, 1080), (544, 320)),
        (YOLO, (1080, 1920), (320, 544)),
        (YOLO, (1224, 370), (736, 224)),
        (DETR, (500, 500), (640, 640)),
        (DETR, (640, 480), (736, 544)),
        (DETR, (1224, 370), (1152, 352)),
        (FIXED, (1920, 1080), (416, 416)),
        (PADDED, (1080, 1920), (640, 384)),
    ],
)
def test_a_frame_is_seen_whole_in_the_shape_that_suits_it(spec, frame, shape):
    assert [view[:2] for view in views_of(frame, spec)] == [(WHOLE, shape)]


@given(st.integers(1, 64), st.integers(1, 64), st.sampled_from([1, 1.55]))
def test_shapes_are_few_and_cost_no_more_than_the_models_own(across, down, max_stretch):
    spec = Input(size=(32 * across, 32 * down), shaped=True, max_stretch=max_stretch)
    assert len(shapes_of(spec)) <= 10
    for width, height in shapes_of(spec):
        assert width % 32 == height % 32 == 0 and width * height <= 1.03 * math.prod(spec.size)


@given(FRAMES, st.sampled_from([YOLO, DETR]), st.booleans())
def test_a_shaped_model_gets_no_view_that_is_distorted_too_much(frame, spec, tiles):
    for view in views_of(frame, spec, tiles):
        width, height = view.size_in(frame)
        stretch = math.exp(abs(math.log(width / height * view.shape[1] / view.shape[0])))
        assert stretch <= 1.01 * max(spec.max_stretch, 1.25)


@pytest.mark.parametrize(
    ("spec", "frame", "pieces", "tiles"),
    [
        (YOLO, (1920, 1080), 1, 4),
        (YOLO, (1224, 370), 1, 4),
        (YOLO, (3000, 400), 2, 8),
        (FIXED, (640, 480), 1, 4),
        (FIXED, (1920, 1080), 1, 6),
        (FIXED, (1224, 370), 3, 10),
        (FIXED, (370, 1224), 3, 10),
        (Input(size=416, resize="pad"), (1224, 370), 2, 10),
        (FIXED, (60_000, 10), 8, 16),
        (Input(size=416, max_stretch=4), (1224, 370), 1, 4),
        (Input(size="1024x256"), (1224, 370), 1, 4),
    ],
)
def test_the_grid_follows_the_frame_and_the_input(spec, frame, pieces, tiles):
    assert [v.is_tile for v in views_of(frame, spec, True)] == [False] * pieces + [True] * tiles


@given(FRAMES, SPECS)
def test_the_pieces_and_the_tiles_each_cover_the_frame(frame, spec):
    for is_tile in (False, True):
        covered = np.zeros((100, 100), bool)
        for view in (v for v in views_of(frame, spec, True) if v.is_tile == is_tile):
            left, top, right, bottom = (round(100 * share) for share in view.window)
            covered[top:bottom, left:right] = True
        assert covered.all()


@given(FRAMES, st.lists(SPECS, min_size=1, max_size=3), st.booleans())
def test_a_shrunk_frame_keeps_the_pixels_of_every_view_and_no_more(frame, specs, tiles):
    shrunk = shrunk_size(frame, specs, tiles)
    spare = []
    for spec in specs:
        for view in views_of(frame, spec, tiles):
            wanted = scaled_size(view.size_in(frame), in_shape(spec, view.shape))
            wanted = np.minimum(wanted, view.size_in(frame))
            assert (np.array(view.size_in(shrunk)) >= wanted - 2).all()
            spare.append(min(view.size_in(shrunk) / wanted))
    assert min(spare) < 1.02


@pytest.mark.parametrize("frame", [(1920, 1080), (2048, 1536), (1080, 1920), (3840, 1160)])
@pytest.mark.parametrize("specs", [[YOLO], [DETR], [YOLO, DETR], [FIXED], [YOLO, PADDED]])
@pytest.mark.parametrize("tiles", [False, True])
def test_a_shrunk_frame_gets_the_same_views(frame, specs, tiles):
    shrunk = shrunk_size(frame, specs, tiles)
    assert all(views_of(shrunk, spec, tiles) == views_of(frame, spec, tiles) for spec in specs)


def test_the_decoder_keeps_the_detail_that_tiles_need():
    assert needed_size((2400, 1800), FIXED, tiles=True) == (693, 693)
    # The stripes are two pixels wide, so they are lost if the decoder reduces the image to a third.
    stripes = np.tile(np.uint8([0, 0, 255, 255]), (2400, 600))
    body = encoded(Image.fromarray(stripes), "JPEG", quality=100)
    assert prepare_views(body, FIXED)[0].pixels.std() < 5
    assert prepare_views(body, FIXED, tiles=True)[1].pixels.std() > 50


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("spec", [Input(size=64), Input(size=64, resize="pad", filter="bilinear")])
def test_every_view_maps_back_to_the_upright_image(orientation, spec):
    columns, rows = np.meshgrid(np.linspace(0, 255, 2001), np.linspace(0, 255, 603))
    stored = Image.fromarray(np.dstack([columns, rows, rows]).astype(np.uint8))
    exif = Image.Exif()
    exif[0x0112] = orientation
    body = encoded(stored, "JPEG", exif=exif, quality=98)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(body))), int)
    views = prepare_views(body, spec, tiles=True)
    assert len(views) >= 12
    for view in views:
        x, y = (np.array([20.5, 20.5]) - view.offset) / view.scale
        assert view.window[0] <= x <= view.window[2] and view.window[1] <= y <= view.window[3]
        assert abs(view.pixels[20, 20] - upright[int(y), int(x)]).max() <= 4


@pytest.mark.parametrize("size", [(1, 1), (1, 900), (900, 2), (3, 3)])
def test_an_image_of_a_few_pixels_still_has_views(size):
    views = prepare_views(plain("red", size), YOLO, tiles=True)
    assert len(views) >= 5 and all((view.pixels == (255, 0, 0)).all() for view in views)


def test_a_size_is_read_from_the_header_or_not_at_all():
    image = Image.new("RGB", (300, 70))
    for options in ({}, {"progressive": True}, {"comment": bytes(60_000)}):
        assert stored_size(encoded(image, "JPEG", **options)) == (300, 70)
    assert stored_size(encoded(image, "PNG")) == (300, 70)
    for other in (encoded(image, "BMP"), b"", b"\xff\xd8\xff", b"\xff\xd8\xff" + bytes(10**6)):
        assert stored_size(other) is None


def test_an_earlier_nodes_model_is_known_to_take_every_frame_whole():
    spec = remote_input([416, 416], "stretch", "none", 1)
    assert shrunk_size((3840, 1160), [spec]) == (416, 416)
