import numpy as np
import pytest

from infida.placement.demand import Demand


def settled(rps):
    demand = Demand()
    for count in np.random.default_rng(0).poisson(2 * rps, 200):
        demand.add(count / 2, 2)
    return demand


@pytest.mark.parametrize("rps", [1, 30, 100_000])
def test_noise_is_averaged_away(rps):
    demand = settled(rps)
    assert demand.rps == pytest.approx(rps, abs=0.25 * rps**0.5)
    assert demand.slots > 30


def test_bursts_do_not_restart_the_mean_but_a_lasting_shift_does():
    demand, rng = Demand(), np.random.default_rng(0)
    for rps in 1000 * rng.lognormal(0, 0.3, 200):
        demand.add(rps, 60)
    assert demand.bursty and demand.slots == 60
    for rps in 20_000 * rng.lognormal(0, 0.05, 12):
        demand.add(rps, 60)
    assert demand.rps == pytest.approx(20_000, rel=0.2)


def test_a_ramp_is_not_taken_for_bursts():
    demand = Demand()
    for count in np.random.default_rng(0).poisson(np.linspace(1000, 20_000, 30)):
        demand.add(count / 2, 2)
    assert not demand.bursty and demand.rps > 8500


@pytest.mark.parametrize(("before", "after", "slots"), [(1000, 300, 1), (5, 0, 1), (1, 5, 5)])
def test_a_clear_shift_is_followed_at_once(before, after, slots):
    demand = settled(before)
    for _ in range(slots):
        demand.add(after, 2)
    assert abs(demand.rps - after) < 0.35 * abs(before - after)
