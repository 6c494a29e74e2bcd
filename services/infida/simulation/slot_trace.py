"""The `--trace` file: a JSON line for each slot, with its requests and what served them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import orjson

from infida.simulation.scenario import Scenario
from infida.simulation.simulator import Slot
from infida_base.errors import InputError
from infida_base.files import replacing

VERSION = 1


@contextmanager
def writing_trace(path: Path, scenario: Scenario) -> Iterator[Callable[[Slot], object]]:
    """Yield a function that writes one slot. An older file stays until the run has ended well."""
    with ExitStack() as stack:
        try:
            # A pipe or a device must be written to, not replaced.
            special = path.exists() and not path.is_file()
            target = path if special else stack.enter_context(replacing(path.resolve()))
            file = stack.enter_context(target.open("wb"))
        except OSError as error:
            raise InputError(f"cannot write the trace to {path}: {error.strerror}") from error
        yield lambda slot: file.write(orjson.dumps(_line(scenario, slot)) + b"\n")


def _line(scenario: Scenario, slot: Slot) -> dict[str, Any]:
    allocation = {}
    for node, copies in slot.plan.allocation.items():
        models = scenario.sites[node].models
        if held := copies.nonzero()[0].tolist():
            allocation[node] = [
                {"task": models[at].task, "variant": models[at].variant, "copies": copies.item(at)}
                for at in held
            ]
    types, counts = scenario.asked or (scenario.types, scenario.counts)
    return {
        "version": VERSION,
        "slot": slot.number,
        "gain": float(slot.outcome.gain_ms),
        "requests": [
            {"task": task, "entry": entry, "count": count}
            for (task, entry), count in zip(types, counts[slot.number].tolist(), strict=True)
            if count
        ],
        "allocation": allocation,
    }
