"""Models that no policy chooses, because they are outside what it decides.

A repository's spare variants are not among a policy's models, so it loads them into the memory
that the policy leaves. A user's policy asks for the same for its own models by `allows_fallbacks`.
"""

from collections.abc import Collection, Sequence

from infida.network import Model
from infida.node.planning.needs import Models


def with_models_for(
    chosen: dict[Model, int],
    required: Sequence[Models],
    wished: Sequence[Models],
    held: Collection[Model],
    budget_mb: float,
) -> dict[Model, int]:
    """`chosen`, with one model of each group. Only a required one takes the place of others."""
    wanted = dict(chosen)
    for group in required:
        if wanted.keys().isdisjoint(group):
            wanted[min(group, key=lambda model: (model not in held, model.memory_mb))] = 1
    if _size_mb(wanted) > budget_mb:
        smallest = [min(group, key=lambda model: model.memory_mb) for group in required]
        wanted = {}
        for model, copies in [*((model, 1) for model in smallest), *chosen.items()]:
            if _size_mb(wanted | {model: copies}) <= budget_mb:
                wanted[model] = copies
    for group in wished:
        fitting = [m for m in group if m.memory_mb <= budget_mb - _size_mb(wanted)]
        if fitting and wanted.keys().isdisjoint(group):
            wanted[next((model for model in fitting if model in held), fitting[0])] = 1
    return wanted


def _size_mb(copies: dict[Model, int]) -> float:
    return sum(model.memory_mb * count for model, count in copies.items())
