from hypothesis import given, settings
from hypothesis import strategies as st

from infida.network import Model, Site
from infida.placement.claims import Claim, Rank, pack

SIZES = {"small": 100, "medium": 200, "large": 400}
MODELS = tuple(Model(t, v, 50, mb, 10, 100, 3) for t in "abc" for v, mb in SIZES.items())
SITE = Site("shop", 1, 1, True, 0, MODELS, holders={"sharer": "a"})
ANY = tuple(SIZES)


def packed(budget_mb, *claims, held=()):
    models = [model for model in MODELS if f"{model.task}/{model.variant}" in held]
    packing = pack(SITE, claims, budget_mb, models)
    return {
        f"{m.task}/{m.variant}": (n, packing.claim_of[m].rank) for m, n in packing.copies.items()
    }


def test_a_rank_goes_before_a_priority_and_a_priority_before_demand():
    better = Claim("a", ANY, Rank.BETTER_ANSWER, priority=9, rps=100)
    busy, urgent = (
        Claim("b", ANY, Rank.ONLY_WAY, rps=100),
        Claim("c", ANY, Rank.ONLY_WAY, priority=1),
    )
    assert [*packed(100, better, busy, urgent)] == ["c/small"]
    assert [*packed(200, better, busy, urgent)] == ["c/small", "b/small"]


def test_one_model_meets_several_claims_and_has_the_reason_of_the_first():
    claims = Claim("a", ("large",), Rank.POLICY), Claim("sharer", ANY, Rank.ONLY_WAY)
    assert packed(400, *claims) == {"a/large": (1, Rank.ONLY_WAY)}
    assert packed(399, *claims) == {"a/small": (1, Rank.ONLY_WAY)}


def test_a_loaded_model_stays_unless_the_policy_needs_its_memory():
    only_way, held = Claim("a", ANY, Rank.ONLY_WAY), ["a/large"]
    assert [*packed(400, only_way, Claim("b", ANY, Rank.AUDIT), held=held)] == held
    assert [*packed(400, only_way, Claim("b", ANY, Rank.POLICY), held=held)] == [
        "a/small",
        "b/small",
    ]


def test_names_that_an_edit_has_removed_are_ignored():
    assert packed(400, Claim("gone", ANY, Rank.NEED), Claim("a", ("gone",), Rank.NEED)) == {}


CLAIMS = st.builds(
    Claim,
    st.sampled_from(["a", "b", "c", "sharer"]),
    st.lists(st.sampled_from(ANY), min_size=1, unique=True).map(tuple),
    st.sampled_from(Rank),
    priority=st.integers(0, 2),
)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(CLAIMS, max_size=8), st.integers(0, 12), st.sets(st.sampled_from(MODELS)))
def test_the_budget_holds_and_no_claim_loses_to_a_lower_rank(claims, hundreds, held):
    packing = pack(SITE, claims, 100 * hundreds, held)
    names = {(model.task, model.variant) for model in packing.copies}
    assert sum(model.memory_mb * n for model, n in packing.copies.items()) <= 100 * hundreds
    assert all(claim.is_met_by(SITE, names) for claim in packing.granted)
    for rank in Rank:
        alone = pack(SITE, [claim for claim in claims if claim.rank <= rank], 100 * hundreds, held)
        assert alone.granted == [claim for claim in packing.granted if claim.rank <= rank]
