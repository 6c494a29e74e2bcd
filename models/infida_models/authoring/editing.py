"""Editing a catalog file atomically, and keeping its comments and layout."""

import hashlib
import io
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from infida_base.errors import InputError
from infida_base.files import home, locked, read_text, replacing
from infida_models.catalog import VERSION, Calibration, Variant, family_conflict, load_catalog
from infida_models.labels import COCO

_EMPTY = f"# A catalog of models for infida.\nversion: {VERSION}\nmodels:\n"


class _KeepText(VersionedResolver):
    """Reads and writes `010` or `3.10` as the text it is, like the catalog's own reader."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        plain = value in ("", "<<")
        return super().resolve(kind, value, implicit if plain else (False, False))


class CatalogEditor:
    """A catalog being edited. After saving, the file must parse to exactly `families`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        exists = path.is_file() and read_text(path).strip()
        loaded = load_catalog(path).families if exists else {}
        self.families = {family: list(variants) for family, variants in loaded.items()}
        self._yaml = YAML()
        self._yaml.Resolver = _KeepText
        self._yaml.preserve_quotes, self._yaml.width = True, 120
        self._yaml.indent(mapping=2, sequence=4, offset=2)
        self._root = self._yaml.load(read_text(path) if exists else _EMPTY)
        self._copies: dict[Path, Path] = {}

    def check(self, family: str, variant: Variant, replace: bool) -> None:
        """Refuse a variant that could not be added."""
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
        entries = self._section("models").setdefault(_text(family), CommentedSeq())
        names = [other.name for other in variants]
        if variant.name in names:
            position = names.index(variant.name)
            variants[position], entries[position] = variant, _entry(variant)
        else:
            variants.append(variant)
            entries.append(_entry(variant))
        return variant

    def update(self, family: str, measured: Variant, figures: Mapping[str, Any]) -> None:
        variants = self.families.get(family, [])
        known = [(variant.name, variant.key) for variant in variants]
        if (measured.name, measured.key) not in known:
            raise InputError(f"'{measured.name}' changed in {self.path} meanwhile; measure again")
        position = known.index((measured.name, measured.key))
        variants[position] = variants[position].model_copy(update=figures)
        entry = self._section("models")[family][position]
        for key, value in figures.items():
            entry[_as_written(entry, key)] = _node(value)

    def save(self) -> None:
        text = io.StringIO()
        self._yaml.dump(self._root, text)
        new = [target for target in self._copies if not target.exists()]
        try:
            with replacing(self.path.resolve()) as scratch:
                scratch.write_text(text.getvalue(), encoding="utf-8")
                self._verify(scratch)
                if self.path.exists():
                    shutil.copymode(self.path, scratch)
                for target, source in self._copies.items():
                    with replacing(target) as copy:
                        shutil.copyfile(source, copy)
        except BaseException:
            for target in new:
                target.unlink(missing_ok=True)
            raise

    def _verify(self, scratch: Path) -> None:
        def meaning(families: Mapping[str, Any]) -> object:
            return {name: [v.model_dump() for v in variants] for name, variants in families.items()}

        try:
            saved = meaning(load_catalog(scratch).families)
        except InputError as error:
            reason = str(error).replace(str(scratch), "new text")
            raise InputError(f"{self.path} is left as it was: {reason}") from error
        if saved != meaning(self.families):
            raise InputError(
                f"{self.path} is left as it was: the change would reach other variants through "
                "its YAML anchors; write those variants out in full"
            )

    def _section(self, key: str) -> Any:
        key = _as_written(self._root, key)
        if not self._root.get(key):
            self._root[key] = CommentedMap()
        return self._root[key]

    def _label_list(self, family: str, names: tuple[str, ...]) -> str:
        lists = self._section("labels")
        for key, listed in lists.items():
            if tuple(listed) == names:
                return str(key)
        taken = {"coco", *(key.lower() for key in lists)}
        keys = (f"{family[:90]}-{n}" if n > 1 else family for n in range(1, len(taken) + 2))
        key = next(key for key in keys if key.lower() not in taken)
        lists[_text(key)] = _node(names)
        return key


@contextmanager
def editing(path: Path) -> Iterator[CatalogEditor]:
    """Yield an editor, and save if the block succeeds. Other processes wait for the lock."""
    name = hashlib.sha256(bytes(path.resolve())).hexdigest()[:32]
    with locked(home() / "locks" / f"catalog-{name}.lock"):
        draft = CatalogEditor(path)
        yield draft
        draft.save()


def _as_written(mapping: Mapping[str, Any], key: str) -> str:
    return next((written for written in mapping if written.lower() == key), key)


def _entry(variant: Variant) -> CommentedMap:
    values = variant.model_dump(exclude_defaults=True, exclude={"class_names"})
    width, height = variant.preprocessing.size
    if variant.built_in:
        # The rest follows from the model's name.
        values = {key: value for key, value in values.items() if key != "layout"} | {"input": {}}
    values["input"]["size"] = width if width == height else f"{width}x{height}"
    if variant.file:
        values["layout"] = variant.layout
    return CommentedMap((key, _node(value)) for key, value in values.items())


def _node(value: Any) -> Any:
    node: CommentedMap | CommentedSeq
    if isinstance(value, Calibration):
        value = value.model_dump()
    if isinstance(value, dict):
        node = CommentedMap((_text(key), _node(item)) for key, item in value.items())
    elif isinstance(value, tuple):
        node = CommentedSeq(map(_node, value))
    else:
        return _text(value) if isinstance(value, str) else repr(value).removesuffix(".0")
    node.fa.set_flow_style()
    return node


def _text(text: str) -> str:
    """Quote the text if some YAML parser could read it as a number, a date or a boolean."""
    plain = re.fullmatch(r"\w[\w ./-]*", text, re.ASCII) and not re.fullmatch(r"[\d-]{8,10}", text)
    return text if plain and yaml.safe_load(text) == text else DoubleQuotedScalarString(text)
