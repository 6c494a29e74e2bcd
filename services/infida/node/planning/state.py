"""What a node has learned, kept on disk so that a restart does not start from nothing."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, NonNegativeInt, ValidationError

from infida.network import PRESETS, Network, Site
from infida.network.trials import written_name
from infida.node.telemetry.logs import log
from infida.placement.policy import Copies
from infida_base import clock
from infida_base.files import home, replacing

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
    """By task. A release without audits ignores this key."""


def held_models(site: Site, copies: Copies) -> list[HeldModel]:
    counts = zip(site.models, copies.tolist(), strict=True)
    return [HeldModel(task=m.task, variant=m.variant, copies=count) for m, count in counts if count]


def carried_over(held: list[HeldModel], site: Site) -> Copies:
    """As many of the copies held before, or of their successors, as the site can fit."""
    wanted = {_successor(model, site): model.copies for model in held}
    copies, free_mb = np.zeros_like(site.max_copies), site.budget_mb
    for position, model in enumerate(site.models):
        count = min(wanted.get((model.task, model.variant), 0), model.max_copies)
        copies[position] = int(min(count, free_mb / model.memory_mb))
        free_mb = max(0.0, free_mb - copies[position] * model.memory_mb)
    return copies


def _successor(held: HeldModel, site: Site) -> tuple[str, str]:
    """Its task and variant now. For a variant that is gone, the task's best one that fits."""
    task = site.holders.get(held.task, held.task)
    if task not in site.by_task:
        task = site.holders.get(written := written_name(held.task), written)
    models = (site.models[position] for position in site.by_task.get(task, ()))
    names = [model.variant for model in models if model.memory_mb <= site.budget_mb]
    return task, names[0] if names and held.variant not in names else held.variant


def _file_name(name: str, identity: str) -> str:
    """Readable, yet safe and distinct for any name on any file system."""
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:40]
    return f"{readable}-{hashlib.sha256(identity.encode(errors='replace')).hexdigest()[:8]}"


class StateFile:
    def __init__(self, network: Network, node: str) -> None:
        # A preset's path changes with the installation; its state should not.
        identity = network.name if network.path in PRESETS.values() else str(network.path.resolve())
        folder = home() / "state" / _file_name(network.name, identity)
        self.path: Path = folder / f"{_file_name(node, node)}.json"
        self._failing = False

    def read(self) -> SavedState | None:
        try:
            state = SavedState.model_validate_json(self.path.read_bytes())
            if state.version == VERSION:
                return state
            self.set_aside(f"it has version {state.version} and this release reads {VERSION}")
        except FileNotFoundError:
            pass
        except OSError as error:
            log.warning("cannot read the saved state %s: %s", self.path, error.strerror)
        except ValidationError:
            self.set_aside("it is corrupt")
        return None

    def set_aside(self, why: str) -> None:
        aside = self.path.with_suffix(f".{int(clock.wall() * 1000)}.corrupt")
        try:
            self.path.rename(aside)
        except OSError:
            aside = self.path
        log.warning("starting without the saved state, since %s; it is kept as %s", why, aside)

    def write(self, state: SavedState) -> None:
        """Save the state, or log once that this fails. Blocks, so call it from a thread."""
        try:
            with replacing(self.path) as scratch:
                scratch.write_text(json.dumps(state.model_dump(), allow_nan=False))
        except (OSError, TypeError, ValueError) as error:
            if not self._failing:
                log.warning("cannot save the state to %s, serving goes on: %s", self.path, error)
            self._failing = True
        else:
            self._failing = False
