import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from infida.placement.projection import project


def weights_and_sizes(spread):
    pairs = st.tuples(st.floats(-spread, spread), st.floats(0.5, 8))
    return st.lists(pairs, min_size=1, max_size=10).map(lambda rows: np.array(rows).T)


@given(weights_and_sizes(2), st.floats(0.05, 0.98))
def test_agrees_with_a_general_solver(problem, share):
    logs, sizes = problem
    budget = share * sizes.sum()
    solved = minimize(
        lambda y: sizes @ (y * (np.log(y) - logs) - y),
        np.full(sizes.size, share),
        jac=lambda y: sizes * (np.log(y) - logs),
        bounds=[(1e-9, 1)] * sizes.size,
        constraints={"type": "eq", "fun": lambda y: sizes @ y - budget, "jac": lambda y: sizes},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert np.exp(project(logs, sizes, budget)) == pytest.approx(solved.x, abs=1e-4)


@given(weights_and_sizes(1e5), st.floats(0.01, 0.99))
def test_fills_the_budget_where_the_exponential_would_overflow(problem, share):
    logs, sizes = problem
    projected = project(logs, sizes, share * sizes.sum())
    assert np.isfinite(projected).all()
    assert (projected <= 0).all()
    assert sizes @ np.exp(projected) == pytest.approx(share * sizes.sum())


@pytest.mark.parametrize(("budget", "fraction"), [(0, 0), (3, 1), (4, 1), (np.inf, 1)])
def test_holds_nothing_without_a_budget_and_everything_when_it_fits(budget, fraction):
    projected = project(np.array([-9.0, 4.0]), np.array([1.0, 2.0]), budget)
    assert np.exp(projected).tolist() == [fraction, fraction]
