"""The variants that a node goes on using while the files of their successors have not arrived.

The catalog no longer describes them, so the node saves their descriptions for a restart.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from infida.network.schema import TaskSpec
from infida.node.config.saved_file import SavedFile
from infida_models.catalog import Variant, family_conflict

Variants = Mapping[str, tuple[Variant, ...]]
"""This maps each task to its variants."""


def stand_ins(
    task: TaskSpec,
    before: Sequence[Variant],
    wanted: Sequence[Variant],
    is_ready: Callable[[Variant], bool],
) -> list[Variant]:
    """Return the variants in `before` that the task should go on using.

    Keep all old variants until a wanted one is ready. Then keep each old variant until the wanted
    variant of the same name is ready.
    """
    ready = [*filter(is_ready, wanted)]
    awaited = {variant.name for variant in wanted if variant not in ready}
    if not awaited:
        return []
    return [
        old
        for old in before
        if (not ready or old.name in awaited)
        and old not in wanted
        # The old variant's answers must still be what the task promises.
        and old.kind == wanted[0].kind
        and set(task.classes or ()) <= set(old.class_names)
        and not family_conflict(old, ready)
    ]


class _SavedVariant(BaseModel):
    variant: Variant
    folder: Path
    class_names: tuple[str, ...]


class _Saved(BaseModel):
    version: Literal[1] = 1
    tasks: dict[str, list[_SavedVariant]]

    def to_json(self) -> str:
        return self.model_dump_json(exclude_none=True, exclude_computed_fields=True)


class WorkingVariants:
    """Remembers, for each task, the variants that this node could last run."""

    def __init__(self, path: Path) -> None:
        self._file = SavedFile(
            path,
            _Saved,
            cannot_read="cannot read which models last worked, from {path}: {error}",
            cannot_save="cannot save which models work, to {path}: {error}",
            to_json=_Saved.to_json,
        )
        self.by_task: Variants = {}
        if saved := self._file.read():
            self.by_task = {
                task: tuple(each.variant.placed(each.folder, each.class_names) for each in variants)
                for task, variants in saved.tasks.items()
            }

    def replace(self, by_task: Variants) -> None:
        if by_task == self.by_task:
            return
        self.by_task = by_task
        tasks = {
            task: [
                _SavedVariant(variant=v, folder=v.folder, class_names=v.class_names)
                for v in variants
            ]
            for task, variants in by_task.items()
        }
        self._file.write(_Saved(tasks=tasks))
