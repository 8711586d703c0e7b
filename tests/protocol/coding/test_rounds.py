from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcache.coding import packets
from codedcache.schemes.array import STAR
from codedcache.schemes.bounded import Bounded
from codedcache.schemes.compose import Groups, Layer
from codedcache.schemes.mn import MN
from codedcache.schemes.plan import Plan
from codedcache.schemes.planner import SCHEMES, choose_plan
from codedcache.schemes.yan import Yan
from coding.coding_support import deliver, engine_for, everyone, library
from schemes.scheme_strategies import plans, repeatable

HALF = Fraction(1, 2)


def lacking_bytes(engine, client, segment):
    """By counting single bytes, so that it shares no arithmetic with the code under test."""
    row_of_byte = np.arange(segment.size) // -(-segment.size // engine.F)
    return int((engine.array.cells[row_of_byte, client] != STAR).sum())


def check_any_round(plan, source, stale):
    engine = engine_for(plan)
    size = st.sampled_from([1, plan.F, 3 * plan.F]) | st.integers(1, 4 * plan.F)
    data = library(source.draw(st.lists(size, min_size=1, max_size=6)))
    bundle = st.lists(st.sampled_from(list(data)), min_size=1, max_size=3, unique=True)
    choices = [None, *source.draw(st.lists(bundle, min_size=1, max_size=5))][::-1]
    bundles = {k: x for k in range(plan.K) if (x := source.draw(st.sampled_from(choices)))}
    gaps = st.lists(st.tuples(st.sampled_from(list(data)), st.integers(0, plan.K - 1)), min_size=1)
    held = {segment.id: everyone(segment.id) for segment in data}
    for segment, client in source.draw(gaps) if stale else ():
        held[segment.id] &= ~(1 << client)

    code = deliver(engine, data, bundles, held.get, source.draw(st.sampled_from([1, 7, 1400])))

    multicast = sum(segment.size for segment in set().union(*bundles.values()))
    unicast = sum(
        lacking_bytes(engine, k, segment) if held[segment.id] >> k & 1 else segment.size
        for k, bundle in bundles.items()
        for segment in bundle
    )
    assert code.size <= min(multicast, unicast)
    assert stale or code.size <= code.bound_bytes


@pytest.mark.parametrize("stale", [False, True])
@repeatable
@given(plan=plans() | plans(families=("mn",)), source=st.data())
def test_everyone_decodes_and_no_simple_way_is_cheaper(stale, plan, source):
    check_any_round(plan, source, stale)


@repeatable
@given(plans())
def test_different_full_segments_cost_what_the_theory_says(plan):
    data = library([3 * plan.F] * plan.K)
    code = deliver(engine_for(plan), data, {k: [segment] for k, segment in enumerate(data)})
    assert code.packets == plan.transmissions
    assert code.size == code.bound_bytes == 3 * plan.transmissions


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("K", [1, 2, 7])
@pytest.mark.parametrize("share", [0, 1])
def test_empty_and_full_caches(scheme, K, share):
    data = library([1, 100, 1000])
    bundles = {k: [list(data)[k % 3]] for k in range(K)}
    code = deliver(engine_for(choose_plan(K, share, scheme)), data, bundles)
    assert code.size == (1 - share) * sum(segment.size for segment in code.segments)


@pytest.mark.parametrize(
    ("scheme", "groups"),
    [
        (MN(8, 4), 1),
        (Bounded(8, 4, 4), 1),
        (Bounded(8, 4, 3), 1),
        (choose_plan(8, HALF), 1),
        (Plan((Layer((Groups(MN(8, 4), 16),)),)), 2),
    ],
)
@pytest.mark.parametrize(("files", "R"), [(1, HALF), (2, Fraction(5, 7))])
def test_repeated_demands_cost_less(scheme, groups, files, R):
    data = library([700] * files * groups)
    bundles = {k: [list(data)[k // 8 * files + k % files]] for k in range(scheme.K)}
    assert deliver(engine_for(scheme), data, bundles).size == groups * R * 700


@pytest.mark.parametrize("scheme", [MN(5, 2), Yan(6, 2), Bounded(6, 3, 1)])
@pytest.mark.parametrize("widths", [[5000], [5000, 4500], [9000, 100, 4096], [300, 77, 1]])
def test_wide_packets(scheme, widths):
    data = library([scheme.F * width - 3 for width in widths])
    bundles = {k: [list(data)[k % len(data)]] for k in range(scheme.K)}
    code = deliver(engine_for(scheme), data, bundles, piece_bytes=1400)
    assert code.size <= code.bound_bytes


@pytest.mark.parametrize("K", [24, 70])
def test_many_clients(K):
    plan = choose_plan(K, HALF, max_packets=2048)
    data = library([2 * plan.F] * K)
    code = deliver(engine_for(plan), data, {k: [segment] for k, segment in enumerate(data)})
    assert code.packets == plan.transmissions


def test_a_client_needs_only_the_transmissions_that_serve_it():
    data = library([700] * 8)
    code = deliver(engine_for(MN(8, 4)), data, {k: [x] for k, x in enumerate(data)})
    assert [code.needed(k, 10).sum() for k in range(8)] == [35] * 8


def test_transmissions_for_absent_clients_are_skipped():
    data = library([700] * 2)
    code = deliver(engine_for(MN(8, 4)), data, dict(zip((2, 5), ([x] for x in data), strict=True)))
    assert code.packets == 56 - 6


def test_one_empty_cache_leaves_the_others_coded():
    data = library([700] * 8)
    bundles = {k: [segment] for k, segment in enumerate(data)}
    code = deliver(engine_for(MN(8, 4)), data, bundles, lambda _: 0b11110111)
    assert [k for k, demand in code.demands.items() if not demand.coded] == [3]
    assert code.size == 560 + 700


def test_a_segment_that_nobody_holds_leaves_the_others_coded():
    data = library([700] * 8)
    bundles = {k: [segment] for k, segment in enumerate(data)}
    new = bundles[5][0].id
    code = deliver(engine_for(MN(8, 4)), data, bundles, lambda id: 0 if id == new else 255)
    assert code.size == 560 + 700


def test_small_segments_are_cached_evenly():
    engine = engine_for(MN(16, 8))
    shares = [packets.chosen_bytes(1000, engine.F, engine.cached(k)) for k in range(16)]
    assert all(450 <= share <= 550 for share in shares)
