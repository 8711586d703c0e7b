import copy
import hashlib
import json
import random
from fractions import Fraction

import msgpack
import numpy as np
import pytest
from hypothesis import given

from codedcache.errors import ArrayError, SchemeError
from codedcache.schemes.array import STAR, Array
from codedcache.schemes.compose import Groups
from codedcache.schemes.families import FAMILIES
from codedcache.schemes.limits import MAX_CUSTOM_CELLS
from codedcache.schemes.mn import MN
from codedcache.schemes.plan import Plan
from schemes.scheme_strategies import plans, repeatable


def groups(family, clients, **parameters):
    return {"family": family, "clients": clients, **parameters}


def spec(*layers):
    return {"version": 1, "layers": [{"copies": n, "groups": list(rest)} for n, *rest in layers]}


MIXED = spec(
    (2, groups("mn", 5, K=4, t=2), groups("yan", 5, K=6, q=3, large=1)),
    (3, groups("uncoded", 3, K=1, cached=0), groups("bounded", 7, K=8, t=4, n=1)),
)

ROTATED = spec((1, groups("rotation", 11, K=11, turns=3, base={"family": "mn", "K": 4, "t": 2})))


def check_figures(plan):
    array = plan.build()
    array.validate()
    for figure in ("K", "F", "transmissions", "R", "cache"):
        assert getattr(array, figure) == getattr(plan, figure)
    return array


@repeatable
@given(plans())
def test_every_family_and_operation_is_valid_and_matches_its_formulas(plan):
    check_figures(plan)
    assert Plan.from_spec(json.loads(json.dumps(plan.to_spec()))) == plan
    assert Plan.from_spec(msgpack.unpackb(msgpack.packb(plan.to_spec()), use_list=False)) == plan


@pytest.mark.parametrize("name", FAMILIES)
def test_every_small_candidate_with_every_allowed_drop(name):
    for base in FAMILIES[name].candidates(9, 40):
        check_figures(Plan.of(base))
        for kept in range(base.K - base.spare, base.K):
            cut = Groups(base, kept)
            assert Array(cut.cells()).transmissions == cut.transmissions


@pytest.mark.parametrize(
    ("K", "t", "sent"),
    [
        (2, 1, {"A2 B1"}),
        (3, 1, {"A2 B1", "A3 C1", "B3 C2"}),
        (3, 2, {"A23 B13 C12"}),
    ],
)
def test_the_cases_that_maddah_ali_and_niesen_published(K, t, sent):
    cells = MN(K, t).cells()
    holders = ["".join(str(k + 1) for k in np.flatnonzero(row == STAR)) for row in cells]
    assert sent == {
        " ".join(sorted("ABC"[k] + holders[f] for f, k in np.argwhere(cells == label)))
        for label in range(cells.max() + 1)
    }


@pytest.mark.parametrize(
    ("stored", "digest"),
    [
        (spec((1, groups("bounded", 8, K=8, t=4, n=2))), "4e7194108dfd7446"),
        (spec((1, groups("bounded", 70, K=70, t=35, n=1))), "a5ab760750a5f51b"),
        (spec((1, groups("mn", 9, K=9, t=3))), "7aaabc7efe60d93d"),
        (spec((1, groups("yan", 12, K=12, q=3, large=0))), "f5aa9136ab851f54"),
        (spec((1, groups("yan", 12, K=12, q=4, large=1))), "1b91ea3b6605e4e2"),
        (spec((1, groups("grid", 27, K=27, q=3))), "bec82de4dcefbe30"),
        (spec((1, groups("subsets", 15, K=15, b=2))), "b45f215ffc12f040"),
        (ROTATED, "d4228db9200ad551"),
        (MIXED, "0f33896ea139d318"),
    ],
)
def test_a_stored_spec_always_builds_the_same_cells(stored, digest):
    """Caches on disk depend on these digests. A new order needs a new spec version."""
    plan = Plan.from_spec(stored)
    assert plan.to_spec() == stored
    assert hashlib.sha256(plan.build().cells.astype("<i4").tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize("labels", [1, 128, 129, 2**15, 2**15 + 1])
def test_a_custom_array_travels_in_its_spec(labels):
    plan = Plan.of(Array([[STAR], *np.arange(labels)[:, None]]))
    again = Plan.from_spec(json.loads(json.dumps(plan.to_spec())))
    assert (again, again.scheme, again.cache) == (plan, "custom", Fraction(1, labels + 1))
    assert np.array_equal(again.build().cells, plan.build().cells)


def test_the_largest_custom_array_fits_24_mib():
    cells = np.arange(MAX_CUSTOM_CELLS + 64).reshape(-1, 64)
    assert len(msgpack.packb(Plan.of(Array(cells[:-1])).to_spec())) < 24 * 2**20
    with pytest.raises(ArrayError, match="too large"):
        Plan.of(Array(cells))


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (None, "not a map"),
        (MIXED | {"version": 2}, "format 2"),
        (spec((1, groups("other", 4, K=4))), "family"),
        (spec((1, groups("rotation", 5, K=5, turns=2, base={"family": "rotation"}))), "family"),
        (spec((1, groups("grid", 256, K=512, q=2))), "too large"),
        (spec((1, groups("subsets", 9, K=9, b=1))), r"K = C\(n, 2\)"),
        (spec((1, groups("mn", 50, K=50, t=25))), "too large"),
        (spec((1, groups("mn", 1, K=500, t=2))), "too large"),
        (spec((200_000, groups("uncoded", 256, K=1, cached=0))), "too large"),
        (spec((1, *[groups("mn", 200, K=2, t=1)] * 2)), "1 to 256 clients"),
        (spec((1, groups("mn", 2, K=2, t=1)), (1, groups("mn", 3, K=3, t=1))), "same"),
        (spec((1, groups("bounded", 4, K=8, t=4, n=1))), "cannot serve"),
        ({"version": 1, "K": 2, "F": 1, "cells": "AAA="}, "once in a row"),
        ({"version": 1, "K": 2, "F": 2, "cells": "AAA="}, "2 × 2"),
    ],
)
def test_bad_specs_are_refused(stored, message):
    with pytest.raises(SchemeError, match=message):
        Plan.from_spec(stored)


def slots(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def test_a_mutated_spec_builds_or_is_refused():
    rng, built = random.Random(0), 0
    odd = [None, True, -1, 257, 513, 2**64, 1.0, "", "é", "mn", "AP8=", b"x", [], [[]], {}, [{}]]
    for _ in range(3000):
        mutant = copy.deepcopy(rng.choice([MIXED, ROTATED, Plan.of(MN(2, 1).build()).to_spec()]))
        for _ in range(rng.randint(1, 2)):
            node, key = rng.choice(list(slots(mutant)))
            if rng.random() < 0.1:
                del node[key]
            else:
                node[key] = copy.deepcopy(rng.choice(rng.choice([odd, range(9)])))
        try:
            plan = Plan.from_spec(mutant)
        except SchemeError:
            continue
        check_figures(plan)
        built += 1
    assert 50 < built < 1000
