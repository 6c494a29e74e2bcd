"""Videos and their labels as data, and labels that do not fit their images."""

import json

import numpy as np
import pytest
from PIL import Image

from infida_base.errors import InputError
from infida_loadgen.payloads import payloads_from
from infida_models.catalog import Variant
from infida_models.evaluation.accuracy import accuracy_of
from infida_models.evaluation.datasets import read_dataset
from infida_models.evaluation.samples import Annotation, Sample
from infida_models.vision.decoding import decode
from infida_models.vision.results import Detection, ImageSize, Prediction
from infida_models.vision.video import evenly_spaced
from tests.cameras.parts import write_video
from tests.models.toys import plain

PEOPLE = Variant(name="people", accuracy=1).placed(None, ("person", "car"))
STEP = 4


def numbered_frames(count):
    return [Image.new("RGB", (200, 100), (STEP * n,) * 3) for n in range(count)]


def number_of(image):
    return round(float(np.mean(decode(image).pixels)) / STEP)


@pytest.fixture
def video(tmp_path):
    return write_video(tmp_path / "door.mp4", numbered_frames(10))


@pytest.mark.parametrize(
    "options", [{}, {"preset": "medium", "bf": "3"}, {"g": "1"}, {"g": "1000", "bf": "2"}]
)
@pytest.mark.parametrize(("count", "numbers"), [(4, [7, 22, 37, 52]), (100, [*range(60)])])
def test_frames_are_taken_from_all_over_a_video(tmp_path, options, count, numbers):
    picked = [
        *evenly_spaced(write_video(tmp_path / "a.mp4", numbered_frames(60), **options), count)
    ]
    assert [each.number for each in picked] == numbers
    assert [round(np.mean(each.upright()) / STEP) for each in picked] == numbers


def test_the_load_generator_sends_a_videos_frames_upright(tmp_path):
    path = write_video(tmp_path / "a.mp4", numbered_frames(5), rotation=90)
    for images in payloads_from(path), payloads_from(tmp_path):
        assert [*map(number_of, images)] == [0, 1, 2, 3, 4]
        assert decode(images[0]).size == (100, 200)


@pytest.mark.parametrize(
    ("name", "text", "data"),
    [
        ("door.txt", "3,1,51,41,100,20,1,1,0.9\n5,1,51,41,100,20,1,1,1\n", "door.mp4"),
        ("gt/gt.txt", "3,1,51,41,100,20,1,-1,-1,-1\r\n5,1,51,41,100,20,1,2,7,0\r\n", "door.mp4"),
        ("gt/gt.txt", "5 1 51 41 100 20\n3 1 51 41 100 20\n", "gt/gt.txt"),
        ("door.csv", "Label;frame;x1;y1;x2;y2\nperson;2;50;40;150;60\nperson;4;50;40;150;60", None),
    ],
)
def test_labels_meet_the_frames_that_they_are_for(video, name, text, data):
    (labels := video.parent / name).parent.mkdir(exist_ok=True)
    labels.write_text(text)
    samples = read_dataset(video.parent / (data or name), [PEOPLE])
    assert [number_of(each.image.read_bytes()) for each in samples] == [2, 3, 4]
    box = (Annotation("person", (0.25, 0.4, 0.5, pytest.approx(0.2))),)
    assert [each.annotations for each in samples] == [box, (), box]


def test_a_mot_sequence_counts_pedestrians_and_neither_way_other_people(tmp_path):
    for folder in ("img1", "gt"):
        (tmp_path / folder).mkdir()
    (tmp_path / "img1/000001.jpg").write_bytes(plain("red", (200, 100)))
    kinds = [(1, 1), (0, 1), (0, 7), (0, 3)]
    rows = (f"1,{n},-9,1,50,50,{used},{kind},1\n" for n, (used, kind) in enumerate(kinds))
    (tmp_path / "gt/gt.txt").write_text("".join(rows))
    ((_, boxes),) = (vars(sample).values() for sample in read_dataset(tmp_path, [PEOPLE]))
    assert [box.crowd for box in boxes] == [False, True, True]
    assert boxes[0].box == (0, 0, 0.2, 0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "door.mp4 has no labels"),
        ("", "door.txt has no labels"),
        ("1,1,5,5,9,9\n0,1,5,5,9,9", "line 2: .* counted from 1"),
        ("1,1,5,5,nan,9", "line 1"),
        ("11,1,5,5,9,9", "more frames than"),
        ("1,1,900,500,90,90", "lie outside their images"),
        ("frame,label,x1,y1,x2\n", "no column 'y2'"),
    ],
)
def test_labels_that_do_not_fit_a_video_are_refused(video, text, words):
    if text is not None:
        video.with_suffix(".txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read_dataset(video, [PEOPLE])


def test_a_file_that_is_no_video_is_named(tmp_path):
    (tmp_path / "a.mp4").write_text("not a video")
    with pytest.raises(InputError, match=r"cannot read the video .*a\.mp4"):
        payloads_from(tmp_path / "a.mp4")


def test_a_size_from_before_the_exif_turn_is_refused_where_both_readings_fit(data):
    with pytest.raises(InputError, match=r"360×640 for a\.jpg, whose upright size is 640×360"):
        read_dataset(data / "traps/exif-swapped-size", [PEOPLE])


def test_it_is_corrected_where_the_boxes_fit_only_the_upright_image(tmp_path, capsys):
    (tmp_path / "a.png").write_bytes(plain("red", (200, 100)))
    content = {
        "images": [{"id": 0, "file_name": "a.png", "width": 100, "height": 200}],
        "annotations": [{"image_id": 0, "category_id": 1, "bbox": [50, 0, 100, 50]}],
        "categories": [{"id": 1, "name": "person"}],
    }
    (tmp_path / "labels.json").write_text(json.dumps(content))
    assert read_dataset(tmp_path, [PEOPLE])[0].annotations[0].box == (0.25, 0, 0.5, 0.5)
    assert "in the other order" in capsys.readouterr().err


def test_a_perfect_answer_with_400_objects_scores_100(tmp_path):
    corners = [(x, y) for x in range(0, 200, 10) for y in range(0, 200, 10)]
    labels = [Annotation("person", (x / 200, y / 200, 0.04, 0.04)) for x, y in corners]
    found = [Detection("person", 0.9, (x, y, x + 8, y + 8)) for x, y in corners]
    samples = [Sample(tmp_path / "a.png", tuple(labels))]
    answers = [Prediction(ImageSize(200, 200), found)]
    assert accuracy_of(PEOPLE, samples, answers) == pytest.approx(100)
