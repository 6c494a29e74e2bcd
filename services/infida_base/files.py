"""Reading text in common encodings, atomic writes, file locks, and checks on downloads."""

import codecs
import contextlib
import hashlib
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import platformdirs
from filelock import FileLock

from infida_base.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_GZIP_START = b"\x1f\x8b"
_MAX_UNPACKED_BYTES = 64 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def home() -> Path:
    """Return the folder for models, profiles and saved state."""
    return Path(os.environ.get("INFIDA_HOME") or platformdirs.user_cache_dir("infida"))


def files_under(folder: Path) -> Iterator[Path]:
    """Yield the files under a folder, at any depth and also through links.

    Hidden files and folders are left out, because tools keep copies there.
    """
    visited = {folder.resolve()}
    for parent, folders, files in os.walk(folder, followlinks=True):
        candidates, folders[:] = sorted(folders), []
        for name in candidates:
            if name[0] != "." and (target := Path(parent, name).resolve()) not in visited:
                visited.add(target)
                folders.append(name)
        yield from (Path(parent, name) for name in files if name[0] != ".")


def read_text(path: Path) -> str:
    """Return the file's text with plain line ends.

    The file may be in UTF-8 or UTF-16, with or without a byte order mark, and packed with gzip.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if data.startswith(_GZIP_START):
        data = _unpacked(path, data)
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the text is not UTF-8 or UTF-16; save the file as UTF-8"
        ) from error
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unpacked(path: Path, data: bytes) -> bytes:
    unpacker = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
    with contextlib.suppress(zlib.error):
        text = unpacker.decompress(data, _MAX_UNPACKED_BYTES)
        if unpacker.eof and not unpacker.unused_data:
            return text
    raise InputError(f"{path} is a damaged gzip file, or holds over {_MAX_UNPACKED_BYTES >> 20} MB")


def encoding_of(data: bytes) -> str:
    """Return the encoding that the first bytes of a text suggest."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if data[1:2] == b"\0" else "utf-8"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock at `path`. If it cannot be created, go on, since writes are atomic anyway."""
    with ExitStack() as stack:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path))
        yield


def stamp_of(path: Path) -> tuple[int, ...] | None:
    """Return a value that changes when the file is written or replaced.

    It also changes if the size and the date stay the same. It is None if the file cannot be found.
    """
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def refuse_failed_download(path: Path, origin: str | None = None) -> None:
    """Raise if the file is what a failed download leaves behind, such as a web page."""
    try:
        with path.open("rb") as file:
            start = file.read(512).removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not start:
        what = "empty; fetch it again"
    elif start.startswith(b"version https://git-lfs"):
        what = "a Git LFS pointer, not the file itself; run git lfs pull"
    elif start.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"<!--")):
        what = "a web page, not a model; download the raw file"
    elif start.startswith((b"pk\x03\x04", b"\x80\x02\x8a")):
        what = "a zip archive or a PyTorch checkpoint; unpack it, or export it to ONNX"
    elif start.startswith(b"\x1f\x8b"):
        what = "a gzip archive; unpack it"
    else:
        return
    raise InputError(f"{origin or path} is {what}")
