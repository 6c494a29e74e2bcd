"""The Python client with many images, and with images in every form, against a real node."""

import asyncio
import io
import json

import numpy as np
import pytest

from infida import AsyncClient, Client, InfidaError
from infida.cli import main
from tests.cameras.blocks import picture
from tests.live import JPEG, Cluster, chain
from tests.models.toys import encoded


def place_of(result):
    (found,) = result.detections
    return found.label, round((found.box[0] + found.box[2]) / 2, -1)


@pytest.mark.parametrize(
    "form",
    [
        lambda image: image,
        lambda image: image.convert("RGBA"),
        np.asarray,
        lambda image: np.asarray(image)[..., ::-1][..., ::-1],
        lambda image: io.BytesIO(encoded(image)),
        lambda image: bytearray(encoded(image)),
    ],
)
def test_an_image_in_any_form_keeps_its_colours(blocks, form):
    with Client(blocks.url("cloud")) as client:
        assert place_of(client.infer(form(picture(person=200)))) == ("person", 200)


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (np.zeros((3, 20, 20), np.uint8), "height × width × 3 in RGB order"),
        (np.zeros((20, 20, 3), np.float32), "has float32"),
        (io.StringIO("a"), "open it with 'rb'"),
        (7, "not int"),
    ],
)
def test_what_is_no_image_is_refused_with_the_forms_that_are(image, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Client().infer(image)


async def many_async(url, images):
    async with AsyncClient(url) as client:
        return await client.infer_many(images)


@pytest.mark.parametrize("is_async", [False, True])
def test_many_images_keep_their_order_and_a_bad_one_fails_alone(blocks, tmp_path, is_async):
    def images():
        reused = np.zeros((360, 640, 3), np.uint8)
        for x in range(100, 600, 20):
            reused[:] = picture(person=x)
            yield reused
        yield from (b"no image", tmp_path / "gone.jpg", None, picture(car=300))

    url = blocks.url("cloud")
    with Client(url) as client:
        outcomes = (
            asyncio.run(many_async(url, images())) if is_async else client.infer_many(images())
        )
    assert [*map(place_of, outcomes[:25])] == [("person", x) for x in range(100, 600, 20)]
    assert [type(each) for each in outcomes[25:28]] == [InfidaError] * 3
    assert "gone.jpg" in str(outcomes[26]) and place_of(outcomes[28]) == ("car", 300)


def test_200_calls_at_once_all_get_the_model_that_one_call_gets(tmp_path):
    variants = [("small", 50, 2000), ("large", 80, 100)]
    family = [
        {"name": name, "accuracy": accuracy, "memory_mb": 1, "fps": {"edge": fps, "server": fps}}
        for name, accuracy, fps in variants
    ]
    network = chain(rtts=(0,), tasks=("cats",), alpha=30)

    async def gathered(url):
        async with AsyncClient(url, retries=0) as client:
            return await asyncio.gather(*(client.infer(JPEG) for _ in range(200)))

    catalog, holds = {"models": {"family": family}}, {"edge": ["cats/small"]}
    with Cluster(tmp_path, network, catalog=catalog, holds=holds) as cluster:
        results = asyncio.run(gathered(cluster.url("edge")))
    assert {result.variant for result in results} == {"large"}


def test_detect_takes_a_folder_and_names_the_file_that_fails(blocks, tmp_path, capsys):
    for x in (100, 300):
        picture(person=x).save(tmp_path / f"{x}.jpg")
    (tmp_path / "200.jpg").write_text("no image")
    with pytest.raises(SystemExit) as end:
        main(["detect", str(tmp_path), blocks.flag, "--json"])
    printed = capsys.readouterr()
    results = json.loads(printed.out).values()
    assert ["error" in each for each in results] == [False, True, False]
    assert end.value.code == 2 and "200.jpg" in printed.err


def test_an_unknown_parameter_is_named_in_the_answer_that_it_still_gets(blocks):
    image = encoded(picture(person=200))
    answer = blocks.infer("cloud", image, classes="bicycle").json()
    assert answer["detections"] and "ignored: classes. To choose classes" in answer["warning"]
    assert "warning" not in blocks.infer("cloud", image, min_score=0.5).json()
    with Client(blocks.url("cloud")) as client:
        assert "colour" in client.infer(image, colour="red").warning


def test_a_thermal_cameras_image_is_not_lost(node, data):
    with Client(node.url("cloud")) as client:
        found = client.infer(data / "traps/clock-narrow-16-bit.png").detections[0]
    assert (found.label, found.box) == ("clock", pytest.approx((82, 68, 240, 250), abs=15))
