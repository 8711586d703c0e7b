"""Plans for unequal sites: their columns, each site's tiers, and the advice about them."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fleet.scenario import Scenario
from cachesrv.planning.advice import better_sites_plan
from cachesrv.planning.columns import assign_columns
from cachesrv.planning.demand import PlannedSite
from cachesrv.planning.fleet import ViewingLoad
from cachesrv.planning.ranked_segments import RankedSegments
from cachesrv.planning.sites_file import SiteRow
from cachesrv.planning.sites_forecast import SitesForecast, held_tiers
from cachesrv.planning.sites_plan import SitesPlanner
from codedcache.segments import fleet_segment_bytes

MIB = 1 << 20
VIDEOS = {b"%03d.mp4" % number: 6 * MIB for number in range(120)}
ZIPF = {name: rank**-0.8 for rank, name in enumerate(VIDEOS, 1)}
PLANNER = SitesPlanner(VIDEOS, ZIPF)


def rows(**changes):
    scenario = Scenario(**changes)
    figures = zip(scenario.site_viewers, scenario.site_disks, strict=True)
    return [SiteRow(f"s{site}", *each) for site, each in enumerate(figures)]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 100), min_size=1, max_size=80), st.integers(1, 12))
def test_no_column_is_ahead_of_another_by_more_than_its_smallest_site(loads, K):
    columns = assign_columns(loads, K)
    totals = np.bincount(columns, loads, K)
    for column, load in zip(columns, loads, strict=True):
        assert not load or totals[column] - load <= totals.min() + 1e-6


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.integers(1, 50), min_size=1, max_size=40),
    st.fractions(0, 1, max_denominator=8),
    *[st.integers(0, 1500)] * 2,
    *[st.integers(0, 10)] * 2,
)
def test_a_site_has_the_common_bottom_or_only_whole_files(sizes, share, base, disk, whole, forced):
    numbers = np.arange(len(sizes), dtype=np.int32)
    common = RankedSegments(numbers, np.int32(sizes), share, base, whole + forced, forced)
    own = common.for_disk(disk)
    used = own.whole_bytes + share * (own.prefix_bytes - own.whole_bytes)
    assert used <= disk
    assert own.whole_length in (own.prefix_length, len(sizes)) or (
        own.prefix_length == common.prefix_length and own.whole_bytes >= common.forced_bytes
    )
    assert own.whole_length == len(sizes) or used + sizes[own.whole_length] > disk
    assert disk < base or own.prefix_length >= common.prefix_length


@pytest.mark.parametrize(("sites", "least_gain"), [(32, 1.9), (2000, 2.6)])
def test_the_array_stays_small_and_gains_on_mixed_disks(sites, least_gain):
    chosen = PLANNER.plan(rows(sites=sites, viewers=5, unequal=1, mixed=1))
    assert 16 <= chosen.plan.K <= 40
    assert MIB <= fleet_segment_bytes(chosen.plan.F, 10**12) < MIB + 4096
    viewing = held_tiers(PLANNER, chosen).rivals(ViewingLoad)
    assert viewing.top_files_whole > least_gain * viewing.codedcache


def test_boxes_of_1_2_keep_their_columns_and_get_an_array_that_fills_their_segments():
    planner = SitesPlanner(VIDEOS, ZIPF, segment_bytes=1820 * 577, old_boxes={"s0": 5, "s9": 37})
    plan, fleet = planner.plan(rows(sites=32, viewers=5, unequal=1, mixed=1))
    assert 1820 * 577 % plan.F == 0
    assert [fleet.planned[site].column for site in (0, 9)] == [5 % plan.K, 37 % plan.K]


def test_two_sites_with_half_of_the_viewers_are_told_to_get_larger_disks():
    fleet = rows(busy=0.5)
    change = SitesForecast.of(PLANNER, fleet, PLANNER.plan(fleet)).disk_change
    assert sorted(change.sites) == ["s0", "s1"]
    assert change.saving > 0.3


def test_a_new_plan_is_advised_only_once_the_fleet_has_outgrown_its_own():
    chosen = PLANNER.plan(rows(sites=4))
    assert better_sites_plan(PLANNER, chosen) is None
    grown = tuple(PlannedSite(*row[:3], site % 4) for site, row in enumerate(rows(sites=40)))
    advice = better_sites_plan(PLANNER, chosen._replace(fleet=chosen.fleet._replace(planned=grown)))
    assert advice.plan.K >= 16
    assert "--replan" in advice.text


def test_on_the_same_array_placed_sites_move_only_if_that_pays():
    plan, fleet = PLANNER.plan(rows(sites=32, viewers=5, unequal=1))
    turned = {site.name: (site.column + 1) % plan.K for site in fleet.planned}
    kept = PLANNER.with_few_moves(plan, fleet, turned)
    assert {site.name: site.column for site in kept.planned} == turned
    assert PLANNER.with_few_moves(plan, fleet, dict.fromkeys(turned, 0)) == fleet


def test_a_disk_far_below_the_others_holds_only_whole_files():
    fleet = [*rows(), SiteRow("tiny", 1, Fraction(1, 60))]
    tiny, usual = SitesForecast.of(PLANNER, fleet, PLANNER.plan(fleet)).kinds
    assert (tiny.whole_files, tiny.shared_files) == (2, 0)
    assert usual.shared_files > 80
