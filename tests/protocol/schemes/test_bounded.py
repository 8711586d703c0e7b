"""The paper, statement by statement, against brute force that shares no code with the library."""

from fractions import Fraction
from itertools import combinations
from math import comb

import numpy as np
import pytest

from codedcache.errors import SchemeError
from codedcache.schemes import bounded
from codedcache.schemes.array import STAR
from codedcache.schemes.bounded import Bounded


def brute_force(K, size, ell):
    """A gap of ℓ or more is a run of ℓ − 1 places without a member."""
    return [
        frozenset(subset)
        for subset in combinations(range(K), size)
        if any(all((k + i) % K not in subset for i in range(ell - 1)) for k in range(K))
    ]


def settings(K):
    return [Bounded(K, t, n) for t in range(K + 1) for n in range(t + 1)]


def test_f_on_the_papers_vector():
    assert bounded.f(20, (12, 3, 2, 6, 7, 2)) == {12, 15, 17, 3, 10}


def test_example_1_lists_a_vector_for_each_member():
    assert bounded.f_inverse(20, {2, 3, 11, 15, 19}) == [
        (2, 1, 8, 4, 4, 3),
        (3, 8, 4, 4, 3, 1),
        (11, 4, 4, 3, 1, 8),
        (15, 4, 3, 1, 8, 4),
        (19, 3, 1, 8, 4, 4),
    ]


@pytest.mark.parametrize(
    ("subset", "vector"),
    [
        ({2, 3, 11, 15, 19}, (2, 1, 8, 4, 4, 3)),
        ({2, 3, 11, 19}, (2, 1, 8, 8, 3)),
        ({1, 4, 13, 14, 18}, (1, 3, 9, 1, 4, 3)),
        ({7}, (7, 20)),
    ],
)
def test_the_papers_subsets_are_bounded_up_to_their_longest_gap(subset, vector):
    assert bounded.f_inverse(20, subset)[0] == vector
    assert bounded.is_bounded(20, subset, max(vector[1:]))
    assert not bounded.is_bounded(20, subset, max(vector[1:]) + 1)


@pytest.mark.parametrize("m", range(1, 9))
def test_lemma_1_f_is_onto_and_m_to_one(m):
    K, preimages = 8, {}
    for cuts in combinations(range(1, K), m - 1):
        gaps = tuple(np.diff((0, *cuts, K)).tolist())
        for k in range(K):
            preimages.setdefault(bounded.f(K, (k, *gaps)), []).append((k, *gaps))
    assert len(preimages) == comb(K, m)
    for subset, vectors in preimages.items():
        assert len(vectors) == m
        assert sorted(vectors) == bounded.f_inverse(K, subset)


def test_lemma_2_subsets_of_bounded_subsets_are_bounded():
    for scheme in settings(9):
        for S in bounded.bounded_subsets(9, scheme.m, scheme.ell):
            assert all(bounded.is_bounded(9, S - {k}, scheme.ell) for k in S)


@pytest.mark.parametrize("K", range(1, 11))
def test_lemma_3_and_theorem_1_match_brute_force(K):
    for scheme in settings(K):
        m, ell = scheme.m, scheme.ell
        packets = brute_force(K, m, ell)
        sums = brute_force(K, m - 1, ell) if m else []
        assert bounded.bounded_subsets(K, m, ell) == packets
        assert (len(packets), len(sums)) == (scheme.F, scheme.transmissions)
        for k in range(K):
            assert sum(k in S for S in packets) == bounded.count_containing(K, m, ell)
        assert len(packets) <= bounded.upper_bound(K, m, ell) == K * comb(m + scheme.n, scheme.n)

        array = scheme.build()
        array.validate()
        assert (array.F, array.R, array.cache) == (scheme.F, scheme.R, Fraction(scheme.t, K))
        label = {}
        expected = [
            [label.setdefault(S - {k}, len(label)) if k in S else STAR for k in range(K)]
            for S in packets
        ]
        assert array.cells.tolist() == expected
        assert label.keys() == set(sums)


def test_construction_1_decodes_with_u_and_v():
    K, m, ell = 8, 4, 4
    random = np.random.default_rng(1)
    packets = bounded.bounded_subsets(K, m, ell)
    W = [{S: int(random.integers(2**60)) for S in packets} for _ in range(K)]
    X = dict.fromkeys(bounded.bounded_subsets(K, m - 1, ell), 0)
    for T in X:
        for k in bounded.U(K, T, ell):
            X[T] ^= W[k][T | {k}]
    for k in range(K):
        cache = [{S: value for S, value in file.items() if k not in S} for file in W]
        decoded = dict(cache[k])
        for T in bounded.V(K, k, m, ell):
            decoded[T | {k}] = X[T]
            for other in bounded.U(K, T, ell) - {k}:
                decoded[T | {k}] ^= cache[other][T | {other}]
        assert decoded == W[k]


@pytest.mark.parametrize(
    ("K", "t", "n", "F", "transmissions"),
    [
        (4, 2, 2, 6, 4),
        (6, 3, 1, 18, 15),
        (8, 4, 1, 32, 48),
        (8, 4, 2, 68, 56),
        (8, 4, 4, 70, 56),
        (20, 15, 8, 9_700, 4_100),
        (50, 25, 1, 1_250, 15_000),
        (50, 25, 2, 16_250, 130_000),
        (50, 25, 25, 126_410_606_437_752, 121_548_660_036_300),
        (1, 0, 0, 1, 1),
        (1, 1, 1, 1, 0),
        (5, 0, 0, 1, 5),
        (5, 4, 0, 5, 1),
        (5, 5, 2, 1, 0),
    ],
)
def test_known_sizes(K, t, n, F, transmissions):
    scheme = Bounded(K, t, n)
    assert (F, transmissions) == (scheme.F, scheme.transmissions)
    if F < 20_000:
        array = scheme.build()
        array.validate()
        assert (F, transmissions) == (array.F, array.transmissions)


def test_a_large_n_is_the_maddah_ali_niesen_scheme():
    for scheme in settings(30):
        K, t = scheme.K, scheme.t
        if t < K and scheme.n > t - Fraction(K, K - t):
            assert (comb(K, t), Fraction(K - t, t + 1)) == (scheme.F, scheme.R)


@pytest.mark.parametrize(("K", "t", "n"), [(50, 25, 11), (1000, 400, 3), (10**6, 10**5, 2)])
def test_closed_form_while_only_one_gap_can_be_long(K, t, n):
    scheme, m = Bounded(K, t, n), K - t
    assert (K * comb(m - 1 + n, n), Fraction(m - 1, n + 1)) == (scheme.F, scheme.R)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Bounded(4, 2, 3),
        lambda: Bounded(4, 5, 0),
        lambda: Bounded(0, 0, 0),
        lambda: Bounded(50, 25, 25).build(),
        lambda: bounded.bounded_subsets(50, 25, 1),
        lambda: bounded.count(8, 4, 6),
        lambda: bounded.f(8, (0, 4, 3)),
        lambda: bounded.f(8, (0, 8, 0)),
        lambda: bounded.f_inverse(8, {8}),
    ],
)
def test_impossible_parameters_are_refused(call):
    with pytest.raises(SchemeError):
        call()
