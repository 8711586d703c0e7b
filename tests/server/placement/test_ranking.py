import json
import random
from fractions import Fraction
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from cacheclient.placement.wanted import NOTHING
from cachesrv.library.catalogue import Catalogue, Entry
from cachesrv.placement.ranked_list import RankedList
from cachesrv.placement.ranking import REVIEW_SECONDS, Ranking
from codedcache.segments import digest


def _catalogue(*names):
    """The first is the newest."""
    stamps = (SimpleNamespace(size=100, mtime_ns=-age) for age in range(len(names)))
    return Catalogue(
        {n: Entry(s, digest(n)) for n, s in zip(names, stamps, strict=True)}, set(), 999
    )


def _hour(ranking, catalogue, hour, requests=()):
    for name in requests:
        ranking.count(name)
    ranking.review(catalogue, hour * REVIEW_SECONDS)
    return ranking.names(catalogue)


def test_preferred_then_requested_then_newest():
    catalogue = _catalogue(b"new", b"old", b"liked", b"week/a", b"exam")
    ranking = Ranking([b"exam", b"week"], {b"liked": 9}, None, 0)
    assert ranking.names(catalogue) == [b"exam", b"week/a", b"liked", b"new", b"old"]


def test_a_file_rises_only_after_a_while_and_stays_there_across_a_restart():
    catalogue, ranking = _catalogue(b"new", b"old"), Ranking([], {}, None, 0)
    assert _hour(ranking, catalogue, 1, [b"old"] * 20) == [b"new", b"old"]
    assert _hour(ranking, catalogue, 2) == [b"old", b"new"]
    again = Ranking([], {}, json.loads(json.dumps(ranking.to_record())), 2 * REVIEW_SECONDS)
    assert again.names(catalogue) == [b"old", b"new"]
    assert _hour(again, catalogue, 24 * 365) == [b"new", b"old"]


def test_files_that_are_asked_for_alike_stop_swapping():
    names = [b"%d" % number for number in range(10)]
    catalogue, ranking, chance = _catalogue(*names), Ranking([], {}, None, 0), random.Random(0)
    orders = [
        _hour(ranking, catalogue, hour, chance.choices(names, k=24)) for hour in range(1, 200)
    ]
    assert len(set(map(tuple, orders[50:]))) == 1


@given(st.lists(st.lists(st.binary(min_size=1, max_size=1), unique=True), min_size=1))
def test_a_watcher_follows_any_list_through_its_differences(versions):
    known = NOTHING
    for names in versions:
        ranked = RankedList(_catalogue(*names), names, Fraction(1, 2), budget=160)
        *pages, summary = ranked.changes_since(known.segments, held=0)
        known = known.changed([s for page in pages for s in page.segments], summary)
        assert known.segments == ranked.segments
        assert known.within_budget() == ranked.wanted == ranked.segments[:3]
