import pytest
from PIL import Image

from infida_base.errors import InputError
from infida_models.vision.drawing import draw
from infida_models.vision.results import Detection

BLACK = (0, 0, 0)


def test_boxes_and_labels_are_drawn_on_the_upright_image(tmp_path):
    tags = Image.Exif()
    tags[0x0112] = 6
    Image.new("RGB", (300, 200)).save(tmp_path / "in.jpg", exif=tags)
    twins = [Detection(name, 0.9, (20, 100, 180, 280)) for name in ("cat", "dog")]
    draw(tmp_path / "in.jpg", twins, tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as drawn:
        assert drawn.size == (200, 300)
        assert drawn.getpixel((100, 280)) != BLACK == drawn.getpixel((100, 200))
        assert len({drawn.getpixel((40, 85)), drawn.getpixel((40, 115)), BLACK}) == 3


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"end the name in \.jpg"):
        draw(tmp_path / "in.jpg", [], tmp_path / "out.txt")
