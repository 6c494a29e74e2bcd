"""Finding a policy by name, and checking that its decisions fit the node."""

import importlib
import sys
from pathlib import Path

import numpy as np

from infida.network import Site
from infida.placement.claims import BUDGET_SLACK_MB
from infida.placement.policy import Copies, Decision, Policy
from infida_base.document import suggest
from infida_base.errors import InputError

DEFAULT_POLICY = "infida-stable"
ONLINE = {
    "infida-stable": "infida.placement.policies.stable:Stable",
    "infida": "infida.placement.policies.infida:Infida",
    "infida-coupled": "infida.placement.policies.coupled:Coupled",
    "olag": "infida.placement.policies.olag:Olag",
    "lru": "infida.placement.policies.lru:Lru",
    "repository": "infida.placement.policies.repository:RepositoryOnly",
}
HINDSIGHT = ("static-greedy", "infida-offline", "optimal")


def find_policy(name: str) -> type[Policy]:
    """Return the class behind a built-in name or a `module:Class`."""
    if name in HINDSIGHT:
        raise InputError(
            f"policy '{name}' needs hindsight, so only the simulator runs it; "
            f"use one of: {', '.join(ONLINE)}"
        )
    module_name, colon, class_name = ONLINE.get(name, name).partition(":")
    if not colon:
        raise InputError(f"unknown policy '{name}'; {suggest(name, [*ONLINE, *HINDSIGHT])}")
    # A console script, unlike `python`, does not look in the current folder.
    if name not in ONLINE and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module_name), class_name)
    except Exception as error:
        raise InputError(f"cannot load policy '{name}': {error}") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"policy '{name}' must be a subclass of infida.placement.Policy")
    if found.__abstractmethods__:
        raise InputError(f"policy '{name}' must define decide()")
    return found


def checked_copies(site: Site, decision: Decision) -> Copies:
    """Return the decision's copies. Raise InputError if they do not fit the site."""
    copies = np.asarray(decision.copies)
    fault = f"the policy on '{site.name}'"
    if copies.shape != site.max_copies.shape:
        raise InputError(f"{fault} gave {copies.size} counts for {len(site.models)} models")
    if ((copies < 0) | (copies > site.max_copies) | (copies % 1 != 0)).any():
        raise InputError(f"{fault} must give whole counts from 0 to each model's max_copies")
    if (used := float(copies @ site.sizes_mb)) > site.budget_mb + BUDGET_SLACK_MB:
        raise InputError(f"{fault} asked for {used:g} MB of a budget of {site.budget_mb:g}")
    return copies.astype(np.int64)
