import math

from hypothesis import given
from hypothesis import strategies as st

from infida_models.evaluation.choice import Point, choice

FAMILIES = st.lists(
    st.builds(Point, st.just("v"), st.integers(1, 6), st.integers(1, 6), st.integers(1, 3)),
    min_size=1,
    max_size=6,
)
# Prices are small whole numbers, so the cheapest changes only at multiples of 1/60.
ALPHAS = [(step + 0.5) / 60 for step in range(6 * 60)]


@given(FAMILIES)
def test_choices_agree_with_trying_every_alpha_and_budget(family):
    def wins(point, alpha, budget):
        costs = {p: p.inference_ms - alpha * p.accuracy for p in family if p.memory_mb <= budget}
        return point in costs and costs[point] == min(costs.values())

    for point in family:
        found = choice(point, family)
        low, high = found.alphas or (0, 0)
        assert all((low < alpha < high) == wins(point, alpha, math.inf) for alpha in ALPHAS)
        assert found.never != any(wins(point, a, budget) for a in ALPHAS for budget in (1, 2, 3))


def test_choices_in_words():
    family = [
        Point("fast", 30, 10, 20),
        Point("best", 50, 60, 90),
        Point("between but no bargain", 35, 40, 30),
        Point("small", 20, 99, 5),
        Point("beaten", 29, 11, 20),
    ]
    assert [str(choice(point, family)) for point in family] == [
        "alpha ≤ 2.5",
        "alpha ≥ 2.5",
        "on a tight budget",
        "on a tight budget",
        "never",
    ]
