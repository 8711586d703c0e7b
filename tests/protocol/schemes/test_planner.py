from fractions import Fraction
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcache.errors import SchemeError
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.layers import all_layers
from codedcache.schemes.load import loads
from codedcache.schemes.mn import optimum
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import choose_plan
from schemes.scheme_strategies import repeatable

HALF = Fraction(1, 2)


@pytest.mark.parametrize(
    ("K", "share", "bounded", "mn", "yan"),
    [
        (8, "1/2", "4/5", 0.8, 1),
        (16, "1/2", "8/9", 0.889, 1),
        (24, "1/2", "11/4", 1.715, 1),
        (32, "1/4", "23/3", 4.8, 3),
        (50, "1/2", "8", 3.4, 2),
        (100, "1/2", "49/2", 6.205, 4),
    ],
)
def test_each_family_and_auto_reach_the_known_rates(K, share, bounded, mn, yan):
    rate = {name: choose_plan(K, Fraction(share), name).R for name in ("auto", *FAMILIES)}
    assert rate["bounded"] == Fraction(bounded)
    assert float(rate["mn"]) <= mn
    assert rate["yan"] <= yan
    assert rate["uncoded"] == K * (1 - Fraction(share))
    assert rate["auto"] == min(rate.values())


def test_auto_is_never_behind_a_family():
    for share in (Fraction(t, 43) for t in range(44)):
        assert min(choose_plan(43, share, x).R for x in FAMILIES) >= choose_plan(43, share).R


@pytest.mark.parametrize(
    ("K", "share", "F", "R", "needs_upgrade"),
    [
        (33, "1/4", 16_384, "15/4", False),
        (40, "1/5", 9375, "16/3", True),
        (40, "1/4", 8192, "9/2", True),
        (45, "1/3", 3888, "3", True),
        (80, "1/4", 16_384, "6", True),
        (100, "1/5", 5000, "10", True),
        (153, "25/51", 8568, "26/7", True),
    ],
)
def test_rotation_grid_subsets_and_a_cut_tail(K, share, F, R, needs_upgrade):
    plan = choose_plan(K, Fraction(share))
    array = Plan.from_spec(plan.to_spec()).build()
    array.validate()
    assert (array.F, str(array.R), str(array.cache)) == (F, R, share)
    assert plan.needs_upgrade == needs_upgrade


def test_a_hair_of_r_is_not_worth_losing_all_twins():
    assert choose_plan(128, Fraction(1, 4)).describe() == "4 groups of yan(K=32, share=1/4)"


@pytest.mark.parametrize(("K", "share", "active"), [(50, "1/2", 12), (100, "37/100", 20)])
def test_planning_for_a_few_clients_sends_them_less(K, share, active):
    full, few = (choose_plan(K, Fraction(share), active=x) for x in (None, active))
    assert loads(few)[active] < 0.97 * loads(full)[active]
    assert few.cache <= Fraction(share)


def test_ties_go_to_the_smaller_f_and_then_to_bounded():
    summary = choose_plan(8, HALF).summary()
    assert summary == summary | {"scheme": "bounded", "t": 4, "n": 4, "F": 70, "R": "4/5"}
    assert choose_plan(50, HALF).F == 4096  # two groups of 30 have the same R


@settings(repeatable, max_examples=30)
@given(
    st.integers(1, 256),
    st.fractions(0, 1, max_denominator=1000),
    st.sampled_from(["auto", "mn", "yan", "grid", "subsets", "uncoded"]),
    st.sampled_from([1, 7, 100, 2000]),
)
def test_any_request_has_a_valid_plan_within_its_limits(K, share, scheme, limit):
    plan = choose_plan(K, share, scheme, max_packets=limit)
    array = Plan.from_spec(plan.to_spec()).build()
    array.validate()
    assert (array.K, array.F, array.R, array.cache) == (K, plan.F, plan.R, plan.cache)
    assert plan.cache <= share
    assert limit >= plan.F
    assert optimum(K, share) <= plan.R <= K * (1 - Fraction(int(share * limit), limit))


def test_every_number_of_clients_has_a_plan():
    for K in range(1, 257):
        plan = choose_plan(K, Fraction(K * 37 % 101, 100), max_packets=3)
        assert plan.build().K == K


@pytest.mark.parametrize("K", [1, 2, 3, 5, 8])
def test_memory_sharing_reaches_the_optimum_between_corner_points(K):
    for share in (Fraction(tenths, 10) for tenths in range(11)):
        assert optimum(K, share) == choose_plan(K, share).R


@pytest.mark.parametrize(("K", "limit"), [(5, 12), (9, 25), (14, 30)])
def test_the_search_finds_the_best_mix_of_two_layers(K, limit):
    layers = all_layers(K, tuple(FAMILIES.values()), limit).frontier
    mixes = {
        (a * x.stars + b * y.stars, a * x.transmissions + b * y.transmissions, a * x.F + b * y.F)
        for x, y in product(layers, repeat=2)
        for a in range(1, limit // x.F + 1)
        for b in range((limit - a * x.F) // y.F + 1)
    }
    for percent in range(0, 101, 7):
        best = min((sent / F, F) for stars, sent, F in mixes if 100 * stars <= percent * F)
        plan = choose_plan(K, Fraction(percent, 100), max_packets=limit)
        assert (float(plan.R), plan.F) <= best


def test_n_implies_bounded_and_defaults_to_the_lowest_rate_that_fits():
    assert choose_plan(8, HALF, n=1).summary()["R"] == "3/2"
    assert choose_plan(50, HALF, "bounded").summary()["n"] == 2
    assert choose_plan(50, HALF, "bounded", max_packets=16_249).summary()["n"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, HALF), "from 1 to 256"),
        ((257, HALF), "from 1 to 256"),
        ((4, Fraction(3, 2)), "between 0 and 1"),
        ((4, HALF, "bouned"), "did you mean 'bounded'"),
        ((4, HALF, "\x1b[2J"), r"no scheme '\\x1b\[2J'; use auto"),
        ((4, HALF, "yan", 1), "--n belongs to the bounded scheme"),
        ((4, HALF, "auto", None, 0), "at least 1"),
        ((8, Fraction(1, 3), "bounded"), "nearest, 3/8"),
        ((8, HALF, "auto", 5), "from 0 to t = 4.*--n 4"),
        ((8, HALF, "auto", -1), "from 0 to t = 4.*--n 0"),
        ((50, HALF, "auto", 25), r"nearest that fits is --n 2 \(F = 16,250\)\.$"),
        ((50, HALF, "auto", 3), "--max-packets 146250"),
        ((50, HALF, "auto", 4, 10**9), "limit is 262,144.*--n 3"),
        ((50, HALF, "bounded", None, 10), "at least 50 packets"),
    ],
)
def test_errors_say_what_would_work(arguments, message):
    with pytest.raises(SchemeError, match=message):
        choose_plan(*arguments)
