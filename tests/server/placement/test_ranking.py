import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachesrv.placement.promotion import promote
from cachesrv.plays.record import Moment
from codedcache.titles.find import content_key
from ranked import Ranked, catalogue_of


def _catalogue(*names, **options):
    return catalogue_of(dict.fromkeys(names, 100), **options)


def test_preferred_then_requested_then_newest(tmp_path):
    catalogue = _catalogue(b"new", b"old", b"liked", b"week/a", b"exam")
    ranked = Ranked(tmp_path, prefer=[b"exam", b"week"], given={b"liked": 9})
    assert ranked.files(catalogue) == [b"exam", b"week/a", b"liked", b"new", b"old"]


def test_a_file_rises_only_after_a_while_and_stays_there_across_a_restart(tmp_path):
    catalogue, ranked = _catalogue(b"new", b"old"), Ranked(tmp_path)
    assert ranked.hour(catalogue, 1, [b"old"] * 20) == [b"new", b"old"]
    assert ranked.hour(catalogue, 2) == [b"old", b"new"]
    again = Ranked(tmp_path)
    assert again.files(catalogue) == [b"old", b"new"]
    assert again.hour(catalogue, 24 * 365) == [b"new", b"old"]


def test_files_that_are_asked_for_alike_stop_swapping(tmp_path):
    names = [b"%d" % number for number in range(10)]
    catalogue, ranked, chance = _catalogue(*names), Ranked(tmp_path), random.Random(0)
    orders = [ranked.hour(catalogue, hour, chance.choices(names, k=24)) for hour in range(1, 200)]
    assert len(set(map(tuple, orders[50:]))) == 1


def _base(name):
    return name.rpartition(b"/")[2]


@pytest.mark.parametrize("restarts", [False, True])
def test_rank_and_patterns_follow_content_that_is_moved_and_loses_its_dates(tmp_path, restarts):
    bases = [b"new", b"old", b"played", b"given", b"preferred", b"whole"]
    options = {"whole": [b"a/whole"], "prefer": [b"a/pre*"], "given": {b"a/given": 100}}
    ranked, before = (
        Ranked(tmp_path, **options),
        _catalogue(*(b"a/" + x for x in bases), content=_base),
    )
    ranked.hour(before, 1, [b"a/played"] * 9)
    order = list(map(_base, ranked.hour(before, 2)))
    assert order == [b"whole", b"preferred", b"given", b"played", b"new", b"old"]
    ranked.plays.save()
    ranked = Ranked(tmp_path, **options) if restarts else ranked
    after = _catalogue(*(b"z/" + x for x in reversed(bases)), content=_base)
    assert list(map(_base, ranked.files(after))) == order
    assert list(map(_base, ranked.hour(after, 3))) == order
    assert ranked.plays.counts_by_name() == {b"z/played": pytest.approx(9, abs=0.1)}


def test_counts_go_with_swapped_content_and_stay_with_an_edited_name(tmp_path):
    ranked = Ranked(tmp_path)
    ranked.hour(_catalogue(b"a", b"b"), 0, [b"a"] * 5)
    ranked.files(_catalogue(b"a", b"b", content={b"a": b"b", b"b": b"a"}.get))
    assert ranked.plays.counts_by_name() == {b"b": 5}
    ranked.files(_catalogue(b"a", b"b", content={b"a": b"b", b"b": b"edited"}.get))
    assert ranked.plays.counts_by_name() == {b"b": 5}


def test_half_a_copy_ranks_last_and_then_takes_the_place_of_its_original(tmp_path):
    def stream(folder):
        return [folder + b"/index.m3u8", folder + b"/0.ts", folder + b"/1.ts"]

    ranked, old, new = Ranked(tmp_path), stream(b"old"), stream(b"new")
    assert ranked.files(_catalogue(b"x", *old, b"y", content=_base)) == [b"x", *old, b"y"]
    copying = _catalogue(new[1], b"x", *old, b"y", content=_base, settling=new[::2])
    assert ranked.files(copying) == [b"x", *old, b"y", new[1]]
    assert ranked.files(_catalogue(*new, b"x", b"y", content=_base)) == [b"x", *new, b"y"]


def test_a_rendition_that_nobody_plays_comes_after_all_that_is_played(tmp_path):
    low, high = ([b"t/%s/%d.ts" % (x, n) for n in range(3)] for x in (b"360p", b"720p"))
    catalogue, ranked = (
        _catalogue(b"unplayed", b"film", b"t/master.m3u8", *low, *high),
        Ranked(tmp_path),
    )
    ranked.plays.add_rendition(content_key(catalogue.files[x].ids for x in high), Moment(1, 0))
    ranked.hour(catalogue, 1, [b"t/master.m3u8"] * 20 + [b"film"] * 5)
    assert ranked.hour(catalogue, 2) == [b"t/master.m3u8", *high, b"film", *low, b"unplayed"]
    assert Ranked(tmp_path, whole=[low[0]]).files(catalogue)[:7] == [b"t/master.m3u8", *low, *high]


def _promote_step_by_step(strengths, bars):
    order = []
    for item, strength in enumerate(strengths):
        at = len(order)
        while at and strength > bars[order[at - 1]]:
            at -= 1
        order.insert(at, item)
    return order


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 6))))
def test_promotion_is_what_moving_up_one_place_at_a_time_gives(items):
    strengths, bars = [strength for strength, _ in items], list(map(sum, items))
    assert promote(strengths, bars) == _promote_step_by_step(strengths, bars)


def test_promotion_among_thousands_of_different_scores():
    chance = random.Random(0)
    strengths = [(5000 - item) * chance.uniform(0.9, 1.1) for item in range(5000)]
    strengths[::500] = [chance.uniform(0, 6000) for _ in range(10)]
    bars = [1.01 * strength for strength in strengths]
    assert promote(strengths, bars) == _promote_step_by_step(strengths, bars)


def test_a_large_batch_passes_an_older_one_whole():
    """Moving each item one place at a time would take 900 million steps."""
    old, new = range(30_000), range(30_000, 60_000)
    order = promote([3] * len(old) + [20] * len(new), [6.5] * len(old) + [32] * len(new))
    assert order == [*new, *old]
