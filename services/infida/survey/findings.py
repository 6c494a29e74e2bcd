"""What the audits would find at one source: each option's agreement, and its time."""

from collections.abc import Sequence
from importlib.util import find_spec
from statistics import fmean
from typing import NamedTuple

from infida.network.schema import TaskSpec
from infida.node.audits import judging, names
from infida.node.audits.agreement import Agreement
from infida.node.audits.evidence import Evidence, Saved
from infida.survey.models import Look, Looks, Model, large_model
from infida_base.progress import note
from infida_models.evaluation.accuracy import accuracy_of
from infida_models.evaluation.samples import Sample
from infida_models.vision.results import Prediction

_FEWEST_FRAMES = 2


class Option(NamedTuple):
    model: Model
    tiles: int
    run_ms: float
    """This is the time of all its runs for one frame, on one core."""
    cpu_ms: float
    agreement: Agreement | None
    accuracy: float | None
    """A node would use this in its costs. It is None for tiles that do not clearly gain."""

    @property
    def form(self) -> str:
        return names.form_name(self.model.variant.name, self.tiles > 0)

    def __str__(self) -> str:
        return names.shown(self.form)


class Findings:
    def __init__(self, models: Sequence[Model], looks: Looks) -> None:
        by_name = {model.variant.name: model for model in models}
        self._forms = {
            names.form_name(name, tiles): (by_name[name], by_place)
            for (name, tiles), by_place in looks.by_form.items()
        }
        self.large = large_model(models)
        variant = self.large.variant
        self.reference = names.form_name(variant.name, variant.kind == "detection")
        self.evidence = Evidence(Saved(), _FEWEST_FRAMES)
        task = TaskSpec(name="survey", models="survey", repository="survey")
        variants = {form: model.variant for form, (model, _) in self._forms.items()}
        self.evidence.adopt(judging.listings_of(variants, task))
        self.places = [*self.looks_of(self.reference)]
        """The reference has seen the images at these places."""
        for place in self.places:
            found: dict[str, Prediction | None] = {
                form: by_place[place].found
                for form, (_, by_place) in self._forms.items()
                if place in by_place
            }
            if len(found) > 1:
                judging.learn(self.evidence, judging.Seen(self.reference, found))

    def looks_of(self, form: str) -> dict[int, Look]:
        return self._forms[form][1] if form in self._forms else {}

    def options(self, min_score: float) -> list[Option]:
        """Return the options as clients with this `min_score` get them, the quickest first."""
        evidence = self.evidence
        evidence.follow_min_score(min_score)
        accuracies, found = evidence.estimate().by_form(), []
        for form, (model, by_place) in self._forms.items():
            looks = [*by_place.values()]
            run_ms = model.profile.inference_ms * fmean(look.runs for look in looks)
            cpu_ms = run_ms + fmean(look.handling_ms for look in looks)
            tiles = max(look.tiles for look in looks)
            agreement = evidence.agreement_of(form)
            accuracy = accuracies.get(form) if agreement else None
            found.append(Option(model, tiles, run_ms, cpu_ms, agreement, accuracy))
        return sorted(found, key=lambda option: option.cpu_ms)

    def true_accuracies(
        self, samples: Sequence[Sample], classes: Sequence[str], min_score: float
    ) -> dict[str, float]:
        """Return each form's accuracy by the labels, for the forms that have seen every image."""
        if self.large.variant.kind == "detection":
            if not find_spec("pycocotools"):
                note("warning: for the true AP, run pip install 'infida[profile]'")
                return {}
            samples = [
                Sample(
                    s.image, tuple(a for a in s.annotations if a.label in classes or not classes)
                )
                for s in samples
            ]
        if not any(sample.annotations for sample in samples):
            note("warning: the labels have none of the classes, so there is no true AP")
            return {}
        return {
            form: accuracy_of(
                model.variant,
                samples,
                [by_place[n].found.from_score(min_score) for n in range(len(samples))],
            )
            for form, (model, by_place) in self._forms.items()
            if len(by_place) == len(samples)
        }
