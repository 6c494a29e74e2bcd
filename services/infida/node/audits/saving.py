"""Saving the audited frames on which the models disagreed, as a data set for people to label.

Each frame has its own label file in Pascal VOC's format. So nothing is ever written twice, and a
label that someone has corrected stays. No file is deleted either: a full folder takes no more.
"""

import asyncio
import hashlib
import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from infida.node.audits import names
from infida.node.audits.agreement import DOUBTED, SURE
from infida.node.audits.judging import Seen
from infida_base.errors import InputError
from infida_base.files import files_under, replacing
from infida_models.labels import MODEL_LABELLED
from infida_models.vision.formats import sniff
from infida_models.vision.merging import added_and_dropped
from infida_models.vision.results import ImageSize, Prediction

_BYTES_A_MB = 2**20


class FrameFolder:
    def __init__(self, path: Path, most_mb: float) -> None:
        """Raise InputError if the folder cannot be made."""
        self._path, self._most_bytes = path, most_mb * _BYTES_A_MB
        self._used_bytes: int | None = None
        self._problem = ""
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--save-frames cannot use {path}: {error.strerror}") from error

    def problems(self) -> list[str]:
        return [self._problem] if self._problem else []

    async def offer(self, task: str, source: str, image: bytes, seen: Seen, in_use: str) -> None:
        """Save the frame if the form `in_use` and the reference disagree on it."""
        truth = seen.truth
        own = seen.found.get(names.plain(in_use) if in_use == seen.reference else in_use)
        if truth is not None and own is not None and _disagree(truth, own):
            by = names.shown(seen.reference)
            await asyncio.to_thread(self._save, task, source, image, truth, by)

    def _save(self, task: str, source: str, image: bytes, truth: Prediction, by: str) -> None:
        folder = self._path / _file_name(task)
        if truth.classes:
            # The folder's name is the label, so it keeps all that a name may hold.
            folder /= re.sub(r"^\.|/", "_", truth.classes[0].label)
        # A frame that comes twice gets the same name.
        stem = f"{_file_name(source or 'frame')}-{hashlib.sha256(image).hexdigest()[:12]}"
        path = folder / f"{stem}.{sniff(image).lower().replace('jpeg', 'jpg')}"
        try:
            if path.exists():
                return
            labels = _voc(path.name, _at_full_size(truth, image), by)
            if not self._has_room(len(image) + len(labels)):
                self._problem = f"{self._path} is full; move its frames, or raise --save-frames-mb"
                return
            # An image without its labels would count as showing nothing, so it comes last.
            for target, content in (path.with_suffix(".xml"), labels), (path, image):
                with replacing(target) as scratch:
                    scratch.write_bytes(content)
        except OSError as error:
            self._problem = f"cannot save frames in {self._path}: {error.strerror}"
        else:
            self._problem = ""

    def _has_room(self, size: int) -> bool:
        """Book so many bytes. A full folder is measured again, since files may have been moved."""
        if self._used_bytes is None or self._used_bytes + size > self._most_bytes:
            self._used_bytes = sum(path.stat().st_size for path in files_under(self._path))
        if self._used_bytes + size > self._most_bytes:
            return False
        self._used_bytes += size
        return True


def _disagree(one: Prediction, other: Prediction) -> bool:
    """Return whether either is sure of an object of which the other has hardly a hint."""
    if one.classes and other.classes:
        return any(
            sure[0].score >= SURE
            and not any(each.label == sure[0].label and each.score >= DOUBTED for each in hinting)
            for hinting, sure in ((one.classes, other.classes), (other.classes, one.classes))
        )
    other = other.scaled_to(one.image)
    return any(
        added_and_dropped(hinting.from_score(DOUBTED), sure.from_score(SURE))[0]
        for hinting, sure in ((one, other), (other, one))
    )


def _at_full_size(truth: Prediction, image: bytes) -> Prediction:
    """The reference may have got a shrunk image."""
    from infida_models.vision.decoding import upright_size_of

    return truth.scaled_to(ImageSize(*upright_size_of(image)))


def _file_name(name: str) -> str:
    """Return a name that is safe on any file system, whatever a client has sent."""
    safe = re.sub(r"[^\w,@ -]", "_", name)
    return safe.encode()[:100].decode(errors="ignore").strip() or "_"


def _voc(file_name: str, truth: Prediction, by: str) -> bytes:
    def add(parent: Element, **values: object) -> None:
        for tag, value in values.items():
            SubElement(parent, tag).text = str(value)

    root = Element("annotation")
    add(root, filename=file_name)
    add(SubElement(root, "source"), annotation=f"{MODEL_LABELLED} by {by}")
    add(SubElement(root, "size"), width=truth.image.width, height=truth.image.height, depth=3)
    for found in truth.from_score(DOUBTED).detections:
        thing = SubElement(root, "object")
        # A difficult object counts neither for a model nor against it.
        add(thing, name=found.label, difficult=int(found.score < SURE), score=found.score)
        corners = zip(("xmin", "ymin", "xmax", "ymax"), map(round, found.box), strict=True)
        add(SubElement(thing, "bndbox"), **dict(corners))
    indent(root)
    return bytes(tostring(root, "utf-8"))
