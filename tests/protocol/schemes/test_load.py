from collections import Counter
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given

from codedcache.schemes.array import STAR
from codedcache.schemes.compose import Groups, Layer
from codedcache.schemes.grid import Grid
from codedcache.schemes.load import loads, rough_load
from codedcache.schemes.mn import MN
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import choose_plan
from codedcache.schemes.yan import Yan
from schemes.scheme_strategies import plans, repeatable


def merged(cells, clients):
    """The labels sent when pass j serves the j-th of these clients in each column."""
    twins = Counter(client % cells.shape[1] for client in clients)
    passes = ([k for k in twins if twins[k] > j] for j in range(max(twins.values())))
    return sum(len(set(cells[:, columns].flat) - {STAR}) for columns in passes)


@pytest.mark.parametrize(("base", "K"), [(MN(4, 2), 8), (Yan(6, 3), 9), (Grid(8, 2), 8)])
def test_loads_are_the_mean_over_every_set_of_clients(base, K):
    cells = base.cells()
    means = [
        np.mean([merged(cells, clients) for clients in combinations(range(K), M)]) / base.F
        for M in range(1, K + 1)
    ]
    assert loads(Plan((Layer((Groups(base, K),)),))) == pytest.approx([0, *means])


@repeatable
@given(plans())
def test_loads_rise_from_nothing_to_r(plan):
    found = loads(plan)
    assert (found[0], found[-1]) == pytest.approx((0, float(plan.R)), abs=1e-9)
    assert (np.diff(found) > -1e-9).all()


def test_the_estimate_is_near_the_exact_load():
    plan = choose_plan(64, Fraction(1, 4))
    assert loads(plan)[16] == pytest.approx(4.2, abs=0.02)
    assert rough_load(plan.layers[0], 16 / 64) == pytest.approx(loads(plan)[16], rel=0.03)
