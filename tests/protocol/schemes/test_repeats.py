from fractions import Fraction
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcache.errors import SchemeError
from codedcache.schemes.array import STAR, Array
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.compose import Groups, Layer
from codedcache.schemes.csvfile import read_array, write_array
from codedcache.schemes.mn import MN
from codedcache.schemes.plan import Plan
from codedcache.schemes.repeats import omitted, rebuild
from codedcache.schemes.yan import Yan
from schemes.scheme_strategies import plans, repeatable


def sent(array, demands):
    """How many labels go out, after checking on random files that the rest can be rebuilt."""
    random = np.random.default_rng(0)
    files = {demand: random.integers(2**62, size=array.F) for demand in demands}
    X = np.zeros(array.transmissions + 1, dtype=np.int64)
    useful = np.zeros(array.transmissions + 1, dtype=bool)
    for column, demand in zip(array.cells.T, demands, strict=True):
        if demand is not None:
            X[column] ^= files[demand]
            useful[column] = True
    X, useful, skipped = X[:STAR], useful[:STAR], omitted(array, demands)
    targets, sources = rebuild(array, demands, np.arange(array.transmissions))
    assert useful[skipped].all()
    assert (useful & ~skipped)[sources].all()
    rebuilt = np.zeros_like(X)
    np.bitwise_xor.at(rebuilt, targets, X[sources])
    assert np.array_equal(rebuilt, X * skipped)
    return int((useful & ~skipped).sum())


def demands_for(K):
    return st.lists(st.sampled_from([None, 0, 1, 2, 10**30]), min_size=K, max_size=K)


@pytest.mark.parametrize("scheme", [MN(8, 4), Bounded(8, 4, 3)])
def test_eight_clients_with_one_or_two_files(scheme):
    array = scheme.build()
    assert Fraction(sent(array, [3] * 8), array.F) == Fraction(1, 2)
    assert Fraction(sent(array, [0, 1] * 4), array.F) == Fraction(5, 7)
    assert sent(array, list(range(8))) == array.transmissions


@repeatable
@given(plans(families=("mn",)), st.data())
def test_groups_drops_and_stacks_of_mn_send_what_the_formula_says(plan, data):
    demands = data.draw(demands_for(plan.K))
    most = 0
    for layer in plan.layers:
        rest = demands
        for groups in layer.groups:
            own, rest = rest[: groups.clients], rest[groups.clients :]
            K, t = groups.base.K, groups.base.t
            for start in range(0, len(own), K):
                D = len(set(own[start : start + K]) - {None})
                most += layer.F // groups.base.F * (comb(K, t + 1) - comb(K - D, t + 1))
    found = sent(plan.build(), demands)
    # Packets sent plain are shared even across groups, which the formula does not count.
    plain = any(
        g.base.t <= g.dropped and (g.count > 1 or len(layer.groups) > 1)
        for layer in plan.layers
        for g in layer.groups
    )
    assert found <= most if plain else found == most


@repeatable
@given(plans(), st.data())
def test_whatever_is_omitted_can_be_rebuilt_in_any_row_order(plan, data):
    array, demands = plan.build(), data.draw(demands_for(plan.K))
    shuffled = array.take_rows(np.random.default_rng(0).permutation(array.F))
    assert sent(array, demands) == sent(shuffled, demands)
    assert np.array_equal(omitted(array, demands), omitted(shuffled, demands))


def test_groups_that_straddle_64_columns():
    array = Plan((Layer((Groups(MN(6, 2), 132),)),)).build()
    assert sent(array, [0] * 132) == 22 * comb(5, 2)


def test_mn_is_recognised_in_a_file_with_everything_shuffled():
    random, cells = np.random.default_rng(0), MN(7, 3).cells()
    labels = np.append(random.permutation(cells.max() + 1), STAR)
    shuffled = labels[random.permutation(random.permutation(cells), axis=1)]
    array = read_array(write_array(Array(shuffled)).encode())
    assert sent(array, [0, 1, 0, 1, 2, 2, 0]) == comb(7, 4) - comb(4, 4)


@pytest.mark.parametrize(
    "cells",
    [Yan(8, 2).cells(), Yan(9, 3, 1).cells(), Bounded(8, 4, 1).cells(), Bounded(8, 4, 2).cells()],
)
def test_other_arrays_send_everything(cells):
    array = Array(cells)
    assert sent(array, [0] * array.K) == array.transmissions


def test_an_mn_array_without_one_of_its_rows_is_not_mistaken_for_it():
    array = Array(MN(6, 2).cells()[1:])
    assert sent(array, [0] * 6) == array.transmissions


def test_rebuild_answers_only_for_the_labels_asked():
    array, demands = MN(8, 4).build(), [0] * 8
    skipped = omitted(array, demands)
    wanted = np.flatnonzero(skipped)[::3]
    targets, _ = rebuild(array, demands, [*wanted, *np.flatnonzero(~skipped)])
    assert targets.tolist() == np.repeat(wanted, 5).tolist()
    assert [len(each) for each in rebuild(array, demands, [])] == [0, 0]


def test_demands_must_match_the_columns():
    with pytest.raises(SchemeError, match="4 clients"):
        omitted(MN(4, 2).build(), [0, 0])
