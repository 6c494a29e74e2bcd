"""Writing a commented network file that does what a survey has recommended."""

import json
import math
import os
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from infida.node.audits.agreement import DOUBTED
from infida.survey.choosing import AUDIT, Assumed, Choice
from infida.survey.models import Model
from infida.survey.surveying import Question, Surveyed
from infida_base.files import replacing
from infida_models.catalog import BUILT_IN, Catalog
from infida_models.runtime.devices import usable_cores

# A node measures its models itself, and may find them a little larger.
_SPARE_MEMORY, _SPARE_MB = 1.25, 8
_SPARE_ALPHA = 0.7


def write(
    path: Path, sources: Sequence[Surveyed], catalog: Catalog, family: str, question: Question
) -> None:
    """Each source must have a recommendation. Sources with the same one share a task."""
    groups = defaultdict[str, list[Surveyed]](list)
    for source in sources:
        groups[str(_choice(source))].append(source)
    assumed = question.assumed
    at_shop = [c for group in groups.values() if not (c := _choice(group[0])).is_sent_up]
    memory_mb = sum(_SPARE_MEMORY * c.option.model.profile.memory_mb + _SPARE_MB for c in at_shop)
    lines = [
        "# Written by infida survey. Try it on this machine with: infida up " + _text(path.name),
        "version: 1",
        f"catalog: {_text(_catalog_name(catalog, path))}",
        "slot_seconds: 5    # How often the nodes decide what to hold.",
        "inject_rtt: true    # This imposes the link below. Remove it on real machines.",
        "",
        "nodes:    # The shop has room for the recommended models.",
        f"  - {{name: shop, device: cpu, memory_mb: {math.ceil(memory_mb)}}}",
        "  - {name: cloud}    # On real machines, add its url.",
        "",
        "links:    # These figures are assumed. Put in your own.",
        f"  - {{between: [shop, cloud], rtt_ms: {assumed.rtt_ms:g}, mbit_s: {assumed.mbit_s:g}}}",
        "",
        "tasks:",
    ]
    for number, group in enumerate(groups.values(), 1):
        name = "objects" if number == 1 else f"objects-{number}"
        lines += _task(name, group, family, question)
    with replacing(path) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _choice(source: Surveyed) -> Choice:
    assert source.recommended is not None
    return source.recommended.choice


def _task(name: str, group: list[Surveyed], family: str, question: Question) -> Iterator[str]:
    choice, large = _choice(group[0]), group[0].findings.large
    for source in group:
        flags = f"--task {name}"
        if source.min_score < DOUBTED:
            flags += f" --min-score {source.min_score:g}"
        comment = f"{source.name}: {source.advice()} Watch it with {flags}."
        printable = "".join(letter if letter.isprintable() else " " for letter in comment)
        yield from (f"  # {line}" for line in textwrap.wrap(printable, 96, break_on_hyphens=False))
    variants = [*dict.fromkeys([choice.option.model.variant.name, large.variant.name])]
    yield f"  - name: {name}"
    yield f"    models: {_text(family)}"
    why = "    # The second one judges the first." if len(variants) > 1 else ""
    yield f"    variants: {_text(variants)}{why}"
    if question.classes:
        yield f"    classes: {_text([*question.classes])}"
    yield "    repository: cloud"
    if large.variant.kind == "detection":
        yield f"    tiles: {_text(choice.option.tiles > 0)}    # Without this line, audits decide."
    alpha = min(source.recommended.alpha for source in group if source.recommended)
    alpha = float(f"{min(alpha, _highest_alpha(choice, large, question.assumed)):.2g}")
    yield f"    alpha: {alpha:g}    # A point of accuracy is worth so many ms."
    yield f"    audit: {AUDIT}    # Keep measuring each camera, and report poor answers."


def _highest_alpha(choice: Choice, large: Model, assumed: Assumed) -> float:
    """Return an alpha that keeps the choice while nodes know only the catalog's accuracies."""
    own = choice.option.model
    if (lead := large.variant.accuracy - own.variant.accuracy) <= 0:
        return math.inf
    runs = choice.option.run_ms / own.profile.inference_ms
    # The cloud may give the large model every core.
    large_ms = runs * large.profile.inference_ms / max(assumed.cloud_speed, usable_cores())
    if choice.is_sent_up:
        # A repository picks its model by the time of one run.
        further_ms = large_ms / runs * (1 - own.profile.inference_ms / large.profile.inference_ms)
    else:
        further_ms = assumed.rtt_ms + large_ms - choice.time_ms
    return max(_SPARE_ALPHA * further_ms / lead, 0.0)


def _catalog_name(catalog: Catalog, network_file: Path) -> str:
    if catalog.path.parent == BUILT_IN:
        return catalog.path.stem
    return os.path.relpath(catalog.path.resolve(), network_file.resolve().parent)


def _text(value: object) -> str:
    """Return the value as YAML. JSON is YAML, and its quotes keep any name a name."""
    return json.dumps(value, ensure_ascii=False)
