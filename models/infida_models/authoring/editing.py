"""Editing a catalog file atomically, and keeping its comments and layout."""

import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from infida_base.document import Document
from infida_base.errors import InputError
from infida_base.files import read_text, replacing
from infida_base.yaml_editing import BlockMapping, ExactKey, YamlEditor, editing_lock
from infida_models.catalog import VERSION, Calibration, Variant, family_conflict, load_catalog
from infida_models.labels import COCO

_EMPTY = f"# A catalog of models for infida.\nversion: {VERSION}\nmodels:\n"


class CatalogEditor:
    """Each change is made to the text and to `families`, and the two must agree in the end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_text(path) if path.is_file() else ""
        self.families: dict[str, list[Variant]] = {}
        self._label_lists: dict[str, tuple[str, ...]] = {}
        if text.strip():
            for family, variants in load_catalog(path).families.items():
                self.families[family] = list(variants)
            self._label_lists = _label_lists_in(path)
        else:
            text = _EMPTY
        self._file = YamlEditor(path, text)
        self._copies: dict[Path, Path] = {}

    def check(self, family: str, variant: Variant, replace: bool) -> None:
        """Raise InputError if the variant could not be added."""
        known = self.families.get(family, [])
        others = [other for other in known if other.name != variant.name]
        if len(others) < len(known) and not replace:
            raise InputError(
                f"{self.path} already has '{variant.name}' in '{family}'; add --replace to "
                "overwrite it"
            )
        if fault := family_conflict(variant, others):
            raise InputError(fault[1])

    def add(self, family: str, variant: Variant, model: Path | None, replace: bool) -> Variant:
        """Add a variant. On saving, `model` is copied to a folder beside the catalog."""
        self.check(family, variant, replace)
        changes = {}
        if variant.class_names != COCO and not variant.built_in:
            changes["labels"] = self._label_list(family, variant.class_names)
        if model:
            # The hash in the name keeps new weights from overwriting ones that are being served.
            stem = re.sub(r"[^A-Za-z0-9.]+", "-", variant.name).strip(".-")
            changes["file"] = f"models/{stem or 'model'}-{variant.key[:12]}.onnx"
            self._copies[self.path.parent / changes["file"]] = model
        variant = variant.model_copy(update=changes)
        variant = variant.placed(self.path.absolute().parent, variant.class_names)
        variants = self.families.setdefault(family, [])
        names = [other.name for other in variants]
        if variant.name in names:
            position = names.index(variant.name)
            variants[position] = variant
            self._file.set(("models", ExactKey(family), position), _entry(variant))
        else:
            variants.append(variant)
            self._file.append(("models", ExactKey(family)), _entry(variant))
        return variant

    def update(self, family: str, measured: Variant, figures: Mapping[str, Any]) -> None:
        """Set the keys in `figures`. Raise InputError if the model changed while being measured."""
        variants = self.families.get(family, [])
        known = [(variant.name, variant.key) for variant in variants]
        if (measured.name, measured.key) not in known:
            raise InputError(f"'{measured.name}' changed in {self.path} meanwhile; measure again")
        position = known.index((measured.name, measured.key))
        variants[position] = variants[position].model_copy(update=figures)
        for key, value in figures.items():
            written = value.model_dump() if isinstance(value, Calibration) else value
            self._file.set(("models", ExactKey(family), position, key), written)

    def save(self) -> None:
        new = [target for target in self._copies if not target.exists()]
        try:
            self._file.save(self._is_as_intended, before_replacing=self._copy_models)
        except BaseException:
            for target in new:
                target.unlink(missing_ok=True)
            raise

    def _is_as_intended(self, scratch: Path) -> bool:
        return _meaning(load_catalog(scratch).families) == _meaning(self.families)

    def _copy_models(self) -> None:
        for target, source in self._copies.items():
            with replacing(target) as copy:
                shutil.copyfile(source, copy)

    def _label_list(self, family: str, names: tuple[str, ...]) -> str:
        """Return the key under `labels` that lists these names. Add the list if there is none."""
        for key, listed in self._label_lists.items():
            if listed == names:
                return key
        taken = {"coco", *(key.lower() for key in self._label_lists)}
        key = family
        number = 1
        while key.lower() in taken:
            number += 1
            key = f"{family[:90]}-{number}"
        self._label_lists[key] = names
        self._file.set(("labels", ExactKey(key)), names)
        return key


@contextmanager
def editing(path: Path) -> Iterator[CatalogEditor]:
    """Yield an editor, and save if the block succeeds. Other processes wait for the lock."""
    with editing_lock(path, "catalog"):
        draft = CatalogEditor(path)
        yield draft
        draft.save()


def _label_lists_in(path: Path) -> dict[str, tuple[str, ...]]:
    """Return the lists under the file's `labels`, also those that no variant uses."""
    for key, lists in Document(path).data.items():
        if key.lower() == "labels" and isinstance(lists, dict):
            return {name: tuple(names) for name, names in lists.items()}
    return {}


def _meaning(families: Mapping[str, Sequence[Variant]]) -> object:
    """Return the variants' values without their folders, so that two files can be compared."""
    return {name: [each.model_dump() for each in variants] for name, variants in families.items()}


def _entry(variant: Variant) -> BlockMapping:
    values = variant.model_dump(exclude_defaults=True, exclude={"class_names"})
    width, height = variant.preprocessing.size
    if variant.built_in:
        # The layout and the other input settings follow from the model's name.
        values.pop("layout", None)
        values["input"] = variant.preprocessing.model_dump(include={"shaped"})
    values["input"]["size"] = width if width == height else f"{width}x{height}"
    if variant.file:
        values["layout"] = variant.layout
    return BlockMapping(values)
