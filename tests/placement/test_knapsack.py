import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida.placement.knapsack import accepted_share, fill_device, fill_memory

TASKS = np.arange(4)
EVERY_CHOICE = np.array([*itertools.product(range(5), repeat=len(TASKS))])


def tables(seed):
    rng = np.random.default_rng(seed)
    gains, loads, sizes = rng.random((3, len(TASKS), 5)) * (np.arange(5) != 1)
    sizes[:, 0] /= 4
    return gains, loads, sizes, sizes[:, 0].sum() + rng.choice([0, 0.5, 1, 3])


@given(st.integers(0, 10_000))
def test_memory_is_filled_as_well_as_by_brute_force(seed):
    gains, _, sizes, budget = tables(seed)
    fitting = EVERY_CHOICE[sizes[TASKS, EVERY_CHOICE].sum(axis=1) <= budget]
    picks = fill_memory(gains, sizes, budget)
    assert sizes[TASKS, picks].sum() <= budget + 1e-9
    assert gains[TASKS, picks].sum() == pytest.approx(gains[TASKS, fitting].sum(axis=1).max())


@given(st.integers(0, 10_000))
def test_a_device_is_filled_nearly_as_well_as_by_brute_force(seed):
    gains, loads, sizes, budget = tables(seed)

    def earned(picks):
        return gains[TASKS, picks].sum(axis=-1) * accepted_share(loads[TASKS, picks].sum(axis=-1))

    fitting = EVERY_CHOICE[sizes[TASKS, EVERY_CHOICE].sum(axis=1) <= budget]
    picks = fill_device(gains, 0 * gains, loads, sizes, budget)
    assert sizes[TASKS, picks].sum() <= budget + 1e-9
    assert earned(picks) >= max(earned(0 * TASKS), 0.9 * earned(fitting).max())
