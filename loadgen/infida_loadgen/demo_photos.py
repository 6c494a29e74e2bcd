"""The photos of `make demo`. Each is one in which the quick model misses what the best one finds.

They come with scikit-image, and are in the public domain or under CC0.
"""

from importlib.util import find_spec
from pathlib import Path

from PIL import Image, ImageOps

from infida_models.storage.store import ModelStore

_NAMES = ("coffee.png", "astronaut.png", "chelsea.png", "camera.png")
_WIDTH, _HEIGHT, _GAP = 590, 390, 20


def photo_for(preset: str, folder: Path) -> Path:
    """Return the photo for this preset, which may be made in `folder`."""
    package = find_spec("skimage")
    data = Path(package.origin).parent / "data" if package and package.origin else folder
    if not all((data / name).is_file() for name in _NAMES):
        return ModelStore().sample_photo()
    if preset == "demo":
        return data / _NAMES[0]
    # Even the smallest DETR finds all that is near. So it gets four photos in one frame.
    sheet = Image.new("RGB", (2 * _WIDTH + _GAP, 2 * _HEIGHT + _GAP), "white")
    for number, name in enumerate(_NAMES):
        with Image.open(data / name) as photo:
            corner = number % 2 * (_WIDTH + _GAP), number // 2 * (_HEIGHT + _GAP)
            top_part = ImageOps.fit(photo.convert("RGB"), (_WIDTH, _HEIGHT), centering=(0.5, 0.1))
            sheet.paste(top_part, corner)
    sheet.save(path := folder / "four-photos.jpg", quality=92)
    return path
