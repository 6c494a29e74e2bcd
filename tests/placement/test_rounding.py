import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from infida.placement.rounding import depround, depround_in_tree, round_within_budget

FRACTIONS = st.one_of(st.floats(0, 1), st.floats(0, 0.05), st.sampled_from([0.0, 0.5, 1.0]))
SIZES = st.one_of(st.floats(50, 1600), st.just(100.0))
STATES = st.lists(st.tuples(FRACTIONS, SIZES), min_size=1, max_size=25).map(
    lambda rows: np.array(rows).T
)


@settings(max_examples=12)
@given(STATES)
def test_depround_keeps_its_marginals(state):
    fractions, sizes = state
    rng, draws = np.random.default_rng(0), 1000
    means = np.mean([depround(fractions, sizes, rng) for _ in range(draws)], axis=0)
    spread = np.sqrt(fractions * (1 - fractions) / draws)
    assert (abs(means - fractions) <= 4.5 * spread + 2 / draws).all()


def test_depround_keeps_the_marginals_of_slivers():
    rng = np.random.default_rng(0)
    fractions, sizes = np.tile([0.002, 0.01, 0.03], 100), np.tile([900.0, 300.0, 100.0], 100)
    means = np.mean([depround(fractions, sizes, rng) for _ in range(2000)], axis=0)
    assert means.reshape(-1, 3).mean(axis=0) == pytest.approx(fractions[:3], rel=0.15)


@given(STATES, st.integers(0, 99))
def test_depround_keeps_the_total_size_and_leaves_one_fraction_at_most(state, seed):
    fractions, sizes = state
    rounded = depround(fractions, sizes, np.random.default_rng(seed))
    assert rounded @ sizes == pytest.approx(fractions @ sizes, abs=1e-4)
    assert np.count_nonzero(rounded % 1) <= 1
    assert (rounded[fractions == 1] == 1).all()
    assert (rounded[fractions == 0] == 0).all()


@given(STATES, st.integers(0, 99))
def test_the_budget_is_hard_and_no_room_is_wasted(state, seed):
    fractions, sizes = state
    budget = fractions @ sizes
    chosen = round_within_budget(fractions, sizes, budget, fractions, np.random.default_rng(seed))
    room = budget - sizes @ chosen
    assert room >= -1e-9
    assert (sizes[~chosen] > room - 1e-9).all()


@pytest.mark.parametrize("seed", range(6))
def test_rounding_in_a_tree_keeps_marginals_and_size_and_moves_little(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 40)
    fractions, sizes = rng.random(count) ** 2, rng.uniform(10, 1000, count)
    fractions[::7] = rng.integers(0, 2)
    draws = rng.random((2000, count))
    rounded = np.array([depround_in_tree(fractions, sizes, row) for row in draws])
    assert rounded.mean(axis=0) == pytest.approx(fractions, abs=0.04)
    assert rounded @ sizes == pytest.approx(fractions @ sizes)
    assert ((rounded > 1e-9) & (rounded < 1)).sum(axis=1).max() <= 1
    nearly = np.array([depround_in_tree(fractions * 0.999, sizes, row) for row in draws[:200]])
    assert np.abs(nearly - rounded[:200]).mean() < 0.02
