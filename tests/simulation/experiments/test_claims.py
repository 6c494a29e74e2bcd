"""A verdict must follow from the numbers, either way."""

import pytest

from infida.simulation.experiments.experiment import Table
from infida.simulation.experiments.load import LOAD
from infida.simulation.experiments.runs import FULL
from infida.simulation.experiments.suite import EXPERIMENTS


def as_in_the_paper(policy, rps, popularity):
    if policy == "olag":
        return 54.5 if rps == 7083 else 50.0
    losses = {"infida": 0, "infida-offline": 0.08, "static-greedy": 0.30}
    return 60 * (1 - losses[policy] * (popularity == "sliding"))


def otherwise(policy, rps, popularity):
    return 60.0 if policy != "infida" else 50.0 if popularity == "fixed" else 40.0


@pytest.mark.parametrize(("ntag", "holds"), [(as_in_the_paper, True), (otherwise, False)])
def test_the_claims_on_load_follow_the_table(ntag, holds):
    settings = [
        {"policy": run.policy.name, "rps": run.rps, "popularity": run.popularity.value}
        for run in LOAD.runs(FULL)
    ]
    table = Table(row | {"ntag": ntag(**row), "lp_bound": 61.0} for row in settings)
    assert {claim.holds for claim in LOAD.claims(table)} == {holds}


def test_experiments_share_their_runs():
    allocation, service = (EXPERIMENTS[n].runs(FULL) for n in ("allocation", "service-vs-alpha"))
    assert set(allocation) < set(service)
