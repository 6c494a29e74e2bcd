"""What one model is worth to several sources, when each gets tiles only while they pay."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from infida.network import Model
from infida.node.routing.forms import Form, busiest_for, weight_of_time


def as_served(forms: Sequence[Sequence[Form]], loads: Sequence[float], alpha: float) -> list[Form]:
    """Return what each source gets on average, of its one or two `forms`.

    `loads` has the share of the device's time that each source would take, at one run a request.
    As in routing, the sources that gain most get their tiles first.
    """
    served = [each[0] for each in forms]
    busy = sum(load * form.runs for load, form in zip(loads, served, strict=True))
    worths = [(_worth(each, alpha), n) for n, each in enumerate(forms) if len(each) > 1]
    for worth, n in sorted(worths, reverse=True):
        if worth <= weight_of_time(busy):
            break
        plain, tiled = forms[n]
        added = loads[n] * (tiled.runs - plain.runs)
        share = 1.0
        if worth <= weight_of_time(busy + added):
            share = max(busiest_for(worth) - busy, 0.0) / added
        served[n] = mean_form([plain, tiled], [1 - share, share])
        busy += share * added
    return served


def mean_form(forms: Sequence[Form], weights: Sequence[float]) -> Form:
    columns = zip(*forms, strict=True)
    return Form(*(fmean(each, weights) for each in columns))


def in_form(model: Model, form: Form, run_ms: float) -> Model:
    """Return the model as if this form were its only one. `run_ms` was its time for the form.

    The figures are rounded, because every change makes the policy plan again.
    """
    accuracy, runs = round(form.accuracy, 1), round(form.runs, 1)
    if runs == 1:
        return model if accuracy == model.accuracy else replace(model, accuracy=accuracy)
    return replace(
        model,
        accuracy=accuracy,
        inference_ms=model.inference_ms * round(form.time_ms / run_ms, 1),
        capacity_rps=model.capacity_rps / runs,
    )


def _worth(forms: Sequence[Form], alpha: float) -> float:
    """Return how many times the tiles' gain is worth their time."""
    plain, tiled = forms
    return alpha * (tiled.accuracy - plain.accuracy) / max(tiled.time_ms - plain.time_ms, 1e-6)
