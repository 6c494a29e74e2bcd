"""Where `--draw` and `--still` write: to one file, or to a folder with a file for each source."""

import os
from collections.abc import Sequence
from pathlib import Path

from infida.cameras.addresses import slugs
from infida.cameras.source import Source
from infida_base.errors import InputError


def paths_for(
    sources: Sequence[Source], flag: str, out: Path, suffixes: Sequence[str]
) -> list[Path]:
    """Return a path for each source. Files in a folder get the first of `suffixes`."""
    paths = [out]
    if len(sources) > 1 or out.is_dir():
        if out.is_file() or (out.suffix.lower() in suffixes and not out.is_dir()):
            raise InputError(f"{flag} {out} is a file; for several sources name a folder")
        names = [Path(each.name).stem if each.is_file else each.name for each in sources]
        paths = [out / f"{slug}{suffixes[0]}" for slug in slugs(names)]
    elif out.suffix.lower() not in suffixes:
        raise InputError(f"cannot draw to {out}; end the name in {', '.join(suffixes)}")
    for path in paths:
        if path.exists() and any(each.is_file and path.samefile(each.address) for each in sources):
            raise InputError(f"{flag} would write {path} over an input")
        make_folder(flag, path.parent)
    return paths


def make_folder(flag: str, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{flag} cannot make the folder {folder}: {error.strerror}") from error
    if not os.access(folder, os.W_OK):
        raise InputError(f"{flag} cannot write into {folder}")
