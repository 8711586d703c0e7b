"""The planner's choices and forecasts, held against the rounds that the coder really makes."""

from fractions import Fraction

import numpy as np
import pytest

from cachesrv.planning.advice import better_plan, trusted_popularity
from cachesrv.planning.lessons import LessonModel
from cachesrv.planning.options import SchemeOptions, resolve_plan
from codedcache.coding.engine import Engine, interleaved
from codedcache.coding.rounds import plan_round
from codedcache.segments import Segment

MIB = 2**20


def library(sizes):
    return {b"%04d" % rank: int(size) for rank, size in enumerate(sizes)}


def zipf(sizes, exponent):
    return {name: rank**-exponent for rank, name in enumerate(sizes, 1)}


def fitted(clients, cache, sizes, scheme=None, active=None, **keywords):
    total = sum(sizes.values())
    return resolve_plan(
        SchemeOptions(clients, cache, scheme, active=active), total, sizes=sizes, **keywords
    )


def lessons(sizes, popularity, K, active, count):
    """For each lesson, the name that each active client asks for."""
    random, names = np.random.default_rng(0), list(sizes)
    chances = np.array([popularity[name] for name in names])
    for _ in range(count):
        clients = random.choice(K, active, replace=False).tolist()
        files = random.choice(len(names), active, p=chances / chances.sum())
        yield {client: names[file] for client, file in zip(clients, files, strict=True)}


def round_bytes(plan, sizes, cached, demands):
    """The mean size of a round, where each file is one segment and the first are cached."""
    engine, held = Engine(interleaved(plan.build())), set(list(sizes)[:cached])
    rounds = (
        plan_round(
            engine,
            {client: [Segment(name, sizes[name])] for client, name in each.items()},
            lambda name: 2**plan.K - 1 if name in held else 0,
        )
        for each in demands
    )
    return np.mean([each.size for each in rounds])


def test_a_larger_share_of_the_top_files_beats_caching_them_whole():
    sizes = library([MIB] * 200)
    popularity = zipf(sizes, 1.2)
    plan = fitted(24, "5%", sizes, popularity=popularity)
    demands = list(lessons(sizes, popularity, 24, 24, 150))
    sent = round_bytes(plan, sizes, int(10 / plan.cache), demands)
    top_whole = np.mean([len(set(x.values()) - set(list(sizes)[:10])) for x in demands]) * MIB
    assert plan.cache > Fraction(1, 20)
    assert sent <= 0.88 * top_whole
    assert LessonModel(sizes, popularity, 24, 10 * MIB).sent(plan) == pytest.approx(sent, rel=0.05)


def test_flat_popularity_changes_nothing():
    sizes = library([MIB] * 200)
    assert fitted(24, "1/10", sizes, popularity=zipf(sizes, 0.3)) == fitted(24, "1/10", sizes)


def test_a_few_wanted_files_are_cached_whole():
    sizes = library([MIB] * 20)
    assert fitted(8, "2MiB", sizes, popularity={b"0007": 3, b"0011": 1}).cache == 1


@pytest.mark.parametrize(
    ("K", "cache", "active", "sizes"),
    [
        (24, "1/4", 24, [MIB] * 100),
        (24, "1/4", 6, [MIB] * 100),
        (12, "1/3", 9, np.geomspace(MIB // 50, MIB, 60)),
        (8, "1/2", 8, [MIB] * 4),
        (8, "1/4", 8, [MIB]),
        (5, "0", 5, [MIB] * 10),
    ],
)
def test_the_forecast_of_a_lesson(K, cache, active, sizes):
    sizes = library(sizes)
    plan = fitted(K, cache, sizes)
    sent = round_bytes(plan, sizes, len(sizes), lessons(sizes, zipf(sizes, 0), K, active, 100))
    expected = LessonModel(sizes, None, active, sum(sizes.values())).sent(plan)
    assert expected == pytest.approx(sent, rel=0.07)


@pytest.mark.parametrize(("size", "most"), [(4096, 1), (5000, 1.03), (40_000, 1.01)])
def test_small_files_get_fewer_packets(size, most):
    sizes = library([size] * 16)
    everyone = [dict(enumerate(sizes))]
    unfitted = resolve_plan(SchemeOptions(16, "1/2"), None)
    assert round_bytes(unfitted, sizes, 16, everyone) > 1.1 * size
    assert round_bytes(fitted(16, "1/2", sizes), sizes, 16, everyone) <= most * size


@pytest.mark.parametrize(("K", "size"), [(16, MIB), (8, 10), (4, 1), (4, 0)])
def test_padding_that_hardly_matters_changes_nothing(K, size):
    assert fitted(K, None, library([size] * 3)) == resolve_plan(SchemeOptions(K), None)


def counted_requests(sizes, exponent, total):
    chances = np.array(list(zipf(sizes, exponent).values()))
    counts = np.random.default_rng(1).multinomial(total, chances / chances.sum())
    return dict(zip(sizes, counts.tolist(), strict=True))


def test_advice_comes_once_and_is_what_replanning_gives():
    sizes = library([MIB] * 200)
    counts = counted_requests(sizes, 1.2, 1000)
    advice = better_plan(fitted(24, "5%", sizes), 10 * MIB, sizes, counts, None)
    assert "--replan" in advice.text
    assert advice.plan == fitted(24, "5%", sizes, popularity=counts)
    assert better_plan(advice.plan, 10 * MIB, sizes, counts, None) is None


@pytest.mark.parametrize(("exponent", "total"), [(1.2, 50), (0, 130), (0, 5000)])
def test_no_advice_from_few_or_even_requests(exponent, total):
    sizes = library([MIB] * 2000)
    counts = trusted_popularity(sizes, counted_requests(sizes, exponent, total))
    assert better_plan(fitted(24, "5%", sizes), 100 * MIB, sizes, counts, None) is None
