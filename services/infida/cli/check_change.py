"""For `infida check --against`: what a change to the file needs before it applies whole."""

from collections import defaultdict
from dataclasses import replace

from infida.cli.check_needs import some_of
from infida.network import Network
from infida.network.restrictions import changed_rights
from infida.node.config.settings import Settings


def effects(before: Network, after: Network) -> list[str]:
    """Return a line for each thing that the operator must do, and one for the rights."""
    restarts: defaultdict[str, list[str]] = defaultdict(list)
    # A running node without a url keeps its port, whatever its new position in the file.
    same_ports = replace(after, port_offsets=after.positions | before.positions)
    for name in after.nodes:
        if name in before.nodes and (
            changed := Settings(after.name, name).needing_restart(before, same_ports)
        ):
            restarts[" and ".join(changed)].append(name)
    lines = [
        f"Restart {some_of(names)}, for the changed {what}." for what, names in restarts.items()
    ]
    lines = lines or ["No node needs a restart."]
    for verb, network, other in ("Start", after, before), ("Stop", before, after):
        if names := [name for name in network.nodes if name not in other.nodes]:
            lines.append(f"{verb} {some_of(names)}.")
    lines += _missing_files(before, after)
    if rights := changed_rights(before.spec, after.spec):
        lines.append(f"These apply at once in any case: {rights}.")
    return lines


def _missing_files(before: Network, after: Network) -> list[str]:
    known = {
        variant.key for task in before.tasks for variant in before.variants(task) if variant.file
    }
    missing = {
        f"{some_of([*after.repositories[task]])} will refuse the change without {variant.file}, "
        "which is not on this machine.": None
        for task in after.tasks
        for variant in after.variants(task)
        if variant.own_path and variant.key not in known and not variant.own_path.exists()
    }
    return [] if after.emulated else [*missing]
