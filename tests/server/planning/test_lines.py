from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachesrv.planning.demand import EqualFleet, Site, title_weights
from cachesrv.planning.fleet import Coding, ViewingLoad
from cachesrv.planning.fleet_forecast import FleetForecast
from cachesrv.planning.lines import LineChooser
from cachesrv.planning.options import SchemeOptions, resolve_plan
from cachesrv.planning.tiers import ONLY_WHOLE, TierLayout
from codedcache import choose_plan
from codedcache.segments import cut

MIB = 1 << 20
QUARTER = Fraction(1, 4)
CLIPS = {b"%03d.mp4" % number: 12 * MIB for number in range(120)}


def zipf(exponent):
    return {name: rank**-exponent for rank, name in enumerate(CLIPS, 1)}


def chooser(fleet, exponent=1.0, disk=QUARTER):
    return LineChooser.for_library(CLIPS, zipf(exponent), (), disk, 2 * MIB, fleet)


@pytest.mark.parametrize("sites", [2, 4, 8, 16, 32])
@pytest.mark.parametrize("exponent", [0.6, 0.8, 1.2, 1.6])
def test_a_new_plan_never_sends_much_more_than_the_top_files_whole(sites, exponent):
    plan = resolve_plan(
        SchemeOptions(sites, "1/4"), None, sizes=CLIPS, popularity=zipf(exponent), viewers=10
    )
    lines, coding = chooser(EqualFleet(sites, 10), exponent), Coding.of(plan)
    whole_bytes = lines.layout.whole_bytes(lines.next_line(coding))
    two_large = [2.5 * sites] * 2 + [5 * sites / max(1, sites - 2)] * (sites - 2)
    gains = []
    for viewers in [10] * sites, [5] * sites, two_large:
        load = ViewingLoad(lines.files, list(map(Site, viewers)), lines.layout.budget)
        gains.append(load.top_files_whole() / load.three_tiers(coding, whole_bytes)[0])
    assert min(gains) > 0.97
    if sites == 16:
        assert gains[0] > {0.6: 2.2, 0.8: 2.05, 1.2: 1.4, 1.6: 1.1}[exponent]


def test_counts_that_show_one_busy_site_end_the_coding():
    coding = Coding.of(choose_plan(16, QUARTER))
    even = chooser(EqualFleet(16, 10, [100] * 16)).next_line(coding)
    assert even < 0.4
    assert even < chooser(EqualFleet(16, 10, [700] * 2 + [100] * 14)).next_line(coding) < ONLY_WHOLE
    assert chooser(EqualFleet(16, 10, [5000] + [20] * 15)).next_line(coding) == ONLY_WHOLE
    assert chooser(EqualFleet(16, 10, [50])).next_line(coding) < 0.4  # Too few plays to tell.


def test_a_line_moves_in_steps_and_then_rests():
    lines, coding = chooser(EqualFleet(16, 10)), Coding.of(choose_plan(16, QUARTER))
    path = [ONLY_WHOLE]
    for _ in range(30):
        path.append(lines.next_line(coding, path[-1], 0.05))
    assert all(-0.0501 < step <= 0 for step in np.diff(path))
    assert path[-1] == path[-10] == pytest.approx(lines.next_line(coding), abs=0.15)


def test_without_popularity_or_files_a_new_plan_still_has_three_tiers():
    for sizes in CLIPS, None:
        plan = resolve_plan(SchemeOptions(16, "1/10"), None, sizes=sizes, viewers=10)
        assert plan.cache > Fraction(1, 10)
        lines = LineChooser.for_library(
            CLIPS, None, (), Fraction(1, 10), 2 * MIB, EqualFleet(16, 10)
        )
        assert 0.1 < lines.next_line(Coding.of(plan)) < 0.9


def test_files_that_nobody_has_picked_yet_keep_a_chance():
    names = list(CLIPS)
    weights = title_weights(names, 0, {}, {names[0]: 900, **dict.fromkeys(names[1:61], 1)})
    assert weights[0] > 900
    assert weights[-1] > weights[60] / 2 > 0.25


FILES = st.lists(
    st.tuples(
        st.sampled_from([0, 1, 5000, 300_000, 12 * MIB, 24 * MIB, 101 * MIB + 7, 4000 * MIB]),
        st.sampled_from([b".MP4", b".css"]),
    ),
    min_size=1,
    max_size=30,
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    FILES,
    st.integers(0, 3),
    st.fractions(0, 1, max_denominator=20),
    st.floats(0, 1),
    st.sampled_from([1, 2, 4]),
)
def test_small_files_and_openings_take_a_twentieth_of_the_budget(files, forced, disk, line, count):
    sizes, names = zip(*files, strict=True)
    forced, budget = min(forced, len(files)), float(disk * sum(sizes))
    layout = TierLayout(names, sizes, forced, budget, 2 * MIB // count)
    top, small, openings = layout.whole_files(line)
    assert all(i >= top and 0 < sizes[i] < 300_000 for i in small)
    assert all(i >= top and sizes[i] > 12 * MIB and names[i] == b".MP4" for i in openings)
    cuts = [cut(sizes[i], 2 * MIB // count) for i in openings]
    ends = [sum(each[:count] + each[-count:]) for each in cuts]
    assert ends == layout.quick_start_bytes[openings].tolist()
    extra = sum(sizes[i] for i in small) + sum(ends)
    assert extra <= budget / 20 + 1
    assert top >= forced
    assert sum(sizes[:top]) + extra <= max(budget + 1, sum(sizes[:forced]))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(FILES, st.sampled_from([1, 3, 16]), st.sampled_from([1, 40]), st.integers(0, 4))
def test_any_library_gets_a_sane_forecast(files, sites, viewers, quarters):
    sizes = {b"%d%s" % (number, suffix): size for number, (size, suffix) in enumerate(files)}
    sizes[b"a"], disk = 1, Fraction(quarters, 4)
    lines = LineChooser.for_library(sizes, None, (), disk, 2 * MIB, EqualFleet(sites, viewers))
    found = FleetForecast.of(choose_plan(sites, disk), lines, None, real=True, assumed=True)
    costs = found.library
    assert costs.disk_bytes <= disk * sum(sizes.values()) + 1
    assert costs.whole_files + costs.shared_files + costs.uncached_files == len(sizes)
    assert 0 <= found.streams.codedcache <= 1.12 * found.streams.top_files_whole + 0.02
    assert 0 <= costs.viewing_bytes.codedcache <= 1.01 * costs.viewing_bytes.no_cache + 1
