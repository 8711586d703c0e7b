"""Random placement, beside a plain count of what its paper's delivery sends."""

from collections import Counter
from fractions import Fraction
from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcache import STAR, SchemeError, choose_plan
from codedcache.schemes.limits import MAX_CUSTOM_CELLS
from codedcache.schemes.plan import Plan


def draw(K, share, F, seed=0):
    return choose_plan(K, Fraction(share), "random", max_packets=F, seed=seed)


@given(st.integers(1, 70), st.fractions(0, 1), st.integers(1, 60), st.integers(0, 2**63 - 1))
def test_each_set_of_clients_is_sent_its_longest_part(K, share, F, seed):
    plan = draw(K, share, F, seed)
    array = plan.build()
    array.validate()
    holders = Counter(frozenset((row == STAR).nonzero()[0].tolist()) for row in array.cells)
    longest = Counter()
    for others, count in holders.items():
        for client in set(range(K)) - others:
            longest[others | {client}] = max(longest[others | {client}], count)
    assert (array.F, array.transmissions) == (F, longest.total())
    assert plan.stars() == [int(share * F)] * K
    assert (Plan.from_spec(plan.to_spec()).build().cells == array.cells).all()
    assert not plan.needs_upgrade


def test_it_nears_the_formula_as_f_grows():
    plans = [draw(6, "1/2", F) for F in (64, 1024, 65_536)]
    assert {plan.base.formula for plan in plans} == {Fraction(63, 64)}
    ratios = [plan.R / plan.base.formula for plan in plans]
    assert ratios == sorted(ratios, reverse=True)
    assert 1 < ratios[-1] < 1.03


def test_a_seed_gives_the_same_array_in_every_release():
    digests = [
        sha256(draw(5, "1/3", 30, seed).base.text.encode()).hexdigest()[:8] for seed in (0, 1)
    ]
    assert digests == ["1fba4871", "cb11cc16"]


@pytest.mark.slow
def test_f_gives_way_to_the_limit_on_cells():
    assert draw(32, "1/2", 200_000).F == MAX_CUSTOM_CELLS // 32


def test_a_negative_seed_is_refused():
    with pytest.raises(SchemeError, match="--seed"):
        draw(2, "1/2", 4, -1)
