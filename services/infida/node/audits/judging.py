"""Turning what the models found in one frame into counts against the reference."""

import hashlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from infida.network import Network
from infida.network.schema import TaskSpec
from infida.network.trials import written_name
from infida.node.audits import names
from infida.node.audits.agreement import Counts, compare, drawn, is_sure_of_something, luck
from infida.node.audits.estimates import Listing
from infida.node.audits.evidence import Evidence
from infida.node.audits.trips import Findings
from infida.node.exchange.errors import RequestError
from infida_models.catalog import Variant
from infida_models.scales import architecture_of
from infida_models.vision.results import Prediction

COMPARED = "compared"


class Seen(NamedTuple):
    """This is what each form has found in one frame, by the names of `names.py`."""

    reference: str
    found: dict[str, Prediction | None]
    """An emulated model has None."""

    @property
    def truth(self) -> Prediction | None:
        return self.found[self.reference]

    def others(self) -> dict[str, Prediction | None]:
        return {name: each for name, each in self.found.items() if name != self.reference}


def judged_variants(network: Network, task: str) -> dict[str, Variant]:
    """Return the variant of each form that the task's audits may run.

    The audits of a trial also run the usual family.
    """
    found = {
        names.form_name(variant.name, tiles): variant
        for variant in network.variants(task)
        for tiles in (False, True)
    }
    if (usual := written_name(task)) != task:
        found |= {names.as_usual(n): v for n, v in judged_variants(network, usual).items()}
    return found


def listings_of(variants: Mapping[str, Variant], task: TaskSpec) -> dict[str, Listing]:
    """`variants` has the variant of each form."""
    return {
        name: Listing(
            variant.accuracy,
            _identity(variant, task),
            (variant.built_in or architecture_of(variant)) if variant.runnable else None,
        )
        for name, variant in variants.items()
    }


def _identity(variant: Variant, task: TaskSpec) -> str:
    """Return a hash of all that the variant's answers depend on."""
    reading = variant.model_dump_json(include={"input", "layout", "output", "calibration"})
    text = repr((variant.key, reading, variant.class_names, sorted(task.classes or ())))
    # Without these keys the hash is that of earlier releases, whose saved estimates then count.
    if settings := task.model_dump(include={"max_detections", "max_overlap"}):
        text += repr(settings)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def seen_in(variants: Mapping[str, Variant], own: Findings, usual: Findings | None = None) -> Seen:
    """Return the findings that are from this node's files. `usual` are those beside a trial's.

    Raise RequestError if the reference is not among them.
    """
    seen = _seen(variants, own, str)
    if usual is None:
        return seen
    beside = _seen(variants, usual, names.as_usual)
    # Of two that the catalog lists as equal, the family that has been in use judges.
    reference = max(beside.reference, seen.reference, key=lambda name: variants[name].accuracy)
    return Seen(reference, seen.found | beside.found)


def _seen(variants: Mapping[str, Variant], findings: Findings, named: Callable[[str], str]) -> Seen:
    found = {}
    for tiles, by_variant in (False, findings.by_variant), (True, findings.tiled):
        for variant, finding in by_variant.items():
            name = named(names.form_name(variant, tiles))
            if name in variants and finding.file == variants[name].key:
                found[name] = finding.prediction
    reference = named(names.form_name(findings.large, findings.large in findings.tiled))
    if reference not in found:
        raise RequestError(503, f"the repository has another file for {findings.large}")
    return Seen(reference, found)


def learn(evidence: Evidence, seen: Seen) -> tuple[str, int]:
    """Add a frame that real models have seen.

    Return the audit's outcome, and how many more frames should follow soon.
    """
    truth = seen.truth
    assert truth is not None
    others = {name: each for name, each in seen.others().items() if each}
    evidence.certainty.add(truth)
    evidence.add_reversed(seen.reference, _reversed_counts(seen))
    if is_sure_of_something(truth):
        counts = {name: compare(truth, each) for name, each in others.items()}
        return COMPARED, evidence.add(seen.reference, counts)
    if not any(map(is_sure_of_something, others.values())):
        return "empty", 0
    evidence.add_missed()
    return "missed by the large model", 0


def _reversed_counts(seen: Seen) -> dict[str, Counts]:
    """Return the reference's counts, with the sure boxes of each other model as the truth."""
    reference, own = seen.truth, names.plain(seen.reference)
    return {
        name: compare(each, reference)
        for name, each in seen.others().items()
        if reference and each and name != own and is_sure_of_something(each)
    }


def emulated_counts(seen: Seen, accuracy_of: Callable[[str], float]) -> dict[str, Counts]:
    """Return random counts. As in a real frame, a hard object is hard for every form."""
    top, draws = accuracy_of(seen.reference) or 1.0, luck()
    return {name: drawn(accuracy_of(name) / top, draws) for name in seen.others()}
