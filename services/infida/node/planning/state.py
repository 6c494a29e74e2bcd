"""What a node has learned, kept on disk so that a restart does not start from nothing."""

import hashlib
import json
import re
from typing import Any

import numpy as np
from pydantic import BaseModel, NonNegativeInt, ValidationError

from infida.network import PRESETS, Network, Site
from infida.network.trials import written_name
from infida.node.config.saved_file import SavedFile
from infida.node.telemetry.logs import log
from infida.placement.policy import Copies
from infida_base import clock
from infida_base.files import home

VERSION = 1


class HeldModel(BaseModel):
    task: str
    variant: str
    copies: NonNegativeInt


class SavedState(BaseModel):
    version: int = VERSION
    policy: str
    slot: NonNegativeInt
    held: list[HeldModel]
    learned: dict[str, Any]
    audits: dict[str, Any] = {}
    """This has the saved audits by task. A release without audits ignores this key."""


def held_models(site: Site, copies: Copies) -> list[HeldModel]:
    counts = zip(site.models, copies.tolist(), strict=True)
    return [HeldModel(task=m.task, variant=m.variant, copies=count) for m, count in counts if count]


def carried_over(held: list[HeldModel], site: Site) -> Copies:
    """Return as many of the copies held before, or of their successors, as the site can fit."""
    wanted = {_successor(model, site): model.copies for model in held}
    copies, free_mb = np.zeros_like(site.max_copies), site.budget_mb
    for position, model in enumerate(site.models):
        count = min(wanted.get((model.task, model.variant), 0), model.max_copies)
        copies[position] = int(min(count, free_mb / model.memory_mb))
        free_mb = max(0.0, free_mb - copies[position] * model.memory_mb)
    return copies


def _successor(held: HeldModel, site: Site) -> tuple[str, str]:
    """Return the task and the variant that a saved model has now.

    A variant that is gone gives way to the task's cheapest one that fits.
    """
    task = site.holders.get(held.task, held.task)
    if task not in site.by_task:
        task = site.holders.get(written := written_name(held.task), written)
    models = (site.models[position] for position in site.by_task.get(task, ()))
    names = [model.variant for model in models if model.memory_mb <= site.budget_mb]
    return task, names[0] if names and held.variant not in names else held.variant


def _file_name(name: str, identity: str) -> str:
    """Return a name that is readable, and yet safe and distinct on any file system."""
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:40]
    return f"{readable}-{hashlib.sha256(identity.encode(errors='replace')).hexdigest()[:8]}"


class StateFile(SavedFile[SavedState]):
    """One node's saved state. A file that is corrupt or too new is set aside, and kept."""

    def __init__(self, network: Network, node: str) -> None:
        # A preset's path changes with the installation; its state should not.
        identity = network.name if network.path in PRESETS.values() else str(network.path.resolve())
        folder = home() / "state" / _file_name(network.name, identity)
        super().__init__(
            folder / f"{_file_name(node, node)}.json",
            SavedState,
            cannot_read="cannot read the saved state {path}: {reason}",
            cannot_save="cannot save the state to {path}, serving goes on: {error}",
            to_json=lambda state: json.dumps(state.model_dump(), allow_nan=False),
        )

    def read(self) -> SavedState | None:
        state = super().read()
        if state is not None and state.version != VERSION:
            self.set_aside(f"it has version {state.version} and this release reads {VERSION}")
            return None
        return state

    def set_aside(self, why: str) -> None:
        """Rename the file, so that the next save does not overwrite it, and log why."""
        aside = self.path.with_suffix(f".{int(clock.wall() * 1000)}.corrupt")
        try:
            self.path.rename(aside)
        except OSError:
            aside = self.path
        log.warning("starting without the saved state, since %s; it is kept as %s", why, aside)

    def _on_invalid(self, error: ValidationError) -> None:
        self.set_aside("it is corrupt")
