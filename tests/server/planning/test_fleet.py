"""The model of a fleet's load, against figures computed apart from it and against real rounds."""

import random
from fractions import Fraction

import numpy as np
import pytest

from cachesrv.planning.demand import Site
from cachesrv.planning.fleet import Coding, RankedFiles, SteadyLoad, ViewingLoad
from codedcache import choose_plan
from codedcache.coding.engine import Engine
from codedcache.coding.rounds import plan_round
from codedcache.schemes.planner import corners
from codedcache.segments import Segment
from codedcache.wire.messages import TCP_OVERHEAD


def zipf(files, exponent):
    return RankedFiles.of(np.ones(files), np.arange(1.0, files + 1) ** -exponent)


def least(load, sites):
    codings = map(Coding.of, corners(sites, "auto", 16384, sites))
    return min(load.payload(each, np.linspace(0, load.budget, 61)).min() for each in codings)


@pytest.mark.parametrize(
    ("exponent", "whole", "tiers"), [(0.6, 141, 56), (0.8, 96, 43), (1.0, 54, 29), (1.2, 25, 16)]
)
def test_streams_for_16_sites_of_20_viewers(exponent, whole, tiers):
    load = SteadyLoad(zipf(2000, exponent), [Site(20)] * 16, 500)
    assert load.uncached() == 320
    assert round(load.top_files_whole() / TCP_OVERHEAD) == whole
    assert round(load.payload(Coding.of(choose_plan(16, Fraction(1, 4))), 0)[0]) == 61
    assert round(least(load, 16)) == tiers


@pytest.mark.parametrize(
    ("viewers", "gains"),
    [
        ([20] * 4, (1.09, 1.19, 1.40)),
        ([20] * 8, (1.21, 1.48, 2.14)),
        ([20] * 16, (1.49, 2.23, 3.45)),
        ([20] * 32, (2.09, 3.22, 4.16)),
        ([80] * 2 + [160 / 14] * 14, (1.16, 1.33, 1.68)),
    ],
)
def test_the_gain_over_the_top_files_whole(viewers, gains):
    for budget, gain in zip((200, 500, 1000), gains, strict=True):
        load = SteadyLoad(zipf(2000, 0.8), list(map(Site, viewers)), budget)
        whole = load.top_files_whole() / TCP_OVERHEAD
        assert whole / least(load, len(viewers)) == pytest.approx(gain, rel=0.015)


@pytest.mark.parametrize("viewers", [[6] * 8, [20, 14, 3, 3, 3, 2, 2, 1]], ids=["even", "uneven"])
@pytest.mark.parametrize("lengths", [(2,), (1, 1, 2, 6)], ids=["one size", "many sizes"])
def test_one_viewing_costs_what_the_coder_sends(viewers, lengths):
    rng, plan = random.Random(1), choose_plan(8, Fraction(1, 4))
    engine, size = Engine(plan.build()), 64 * plan.F
    files = [
        [Segment(rng.randbytes(32), size) for _ in range(rng.choice(lengths))] for _ in range(300)
    ]
    weights = np.arange(1.0, 301) ** -0.8
    whole, shared = (size * sum(map(len, part)) for part in (files[:20], files[20:200]))
    sent, trials = 0, 40
    for _ in range(trials):
        picks = [sorted(set(rng.choices(range(300), weights, k=each))) for each in viewers]
        sent += size * sum(len(files[i]) for site in picks for i in site if i >= 200)
        queues = [[s for i in site if 20 <= i < 200 for s in files[i]] for site in picks]
        for queue in queues:
            rng.shuffle(queue)  # Viewers start at different times.
        while bundles := {site: [queue.pop()] for site, queue in enumerate(queues) if queue}:
            sent += plan_round(engine, bundles, lambda segment_id: 0xFF).size
    ranked = RankedFiles.of([size * len(file) for file in files], weights)
    load = ViewingLoad(ranked, list(map(Site, viewers)), whole + shared / 4)
    assert load.payload(Coding.of(plan), whole)[0] == pytest.approx(sent / trials, rel=0.06)


def test_more_sites_than_columns_cost_further_passes():
    coding, files = Coding.of(choose_plan(4, Fraction(1, 2))), zipf(1000, 0)
    four, eight = (SteadyLoad(files, [Site(500)] * n, 500).payload(coding, 0)[0] for n in (4, 8))
    assert eight == pytest.approx(2 * four, rel=0.03)
