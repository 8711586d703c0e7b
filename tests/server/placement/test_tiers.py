"""The ranked list in three tiers, the line between them, and what clients are told of both."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from cachesrv.monitor.terminal import render
from cachesrv.placement.holdings import Holdings
from cachesrv.placement.tiers import Tiers
from cachesrv.planning.options import SchemeOptions
from cachesrv.setup.settings import Settings, parse_patterns
from cachesrv.setup.stored_plan import StoredPlan
from codedcache import choose_plan
from codedcache.lists.ranked import state_held
from codedcache.wire import messages as m
from peers import embedded, expect, invite_of, member
from ranked import Ranked, catalogue_of
from rig import KIB, MIB, until

SEGMENT = 2 * MIB
CLIPS = {b"clip-%03d.mp4" % number: 12 * MIB for number in range(120)}


def tiers_of(clients=16, record=None, given=None, **settings):
    stored = StoredPlan(
        choose_plan(clients, Fraction(1, 4)), SEGMENT, SchemeOptions(clients, "1/4")
    )
    tiers = Tiers(stored, Settings(**settings), given or {}, json.loads(json.dumps(record)))
    tiers.order_options = {"whole": parse_patterns(Settings(**settings).whole), "given": given}
    return tiers


def rank(tiers, sizes, counts=None, review=False, segment_bytes=SEGMENT):
    """With a record of plays that is never saved."""
    ranked = Ranked(Path("nowhere"), **tiers.order_options)
    lineup = ranked.order.line_up(catalogue := catalogue_of(sizes, segment_bytes))
    ranked.plays.counts = {lineup.numbers[name]: x for name, x in (counts or {}).items()}
    return tiers.rank(catalogue, lineup, ranked.plays, review)


def positions(ranked, name):
    return ranked.positions(ranked.catalogue.files[name].ids).tolist()


def used(ranked):
    return ranked.whole_bytes + (ranked.prefix_bytes - ranked.whole_bytes) / 4


def test_without_the_options_there_are_no_tiers():
    ranked = rank(tiers := tiers_of(), CLIPS | {b"a.css": 9})
    assert (ranked.whole_bytes, ranked.budget, tiers.sizes) == (0, None, None)
    assert positions(ranked, b"a.css") == [720] == [ranked.prefix_length - 1]


def test_the_order_of_the_list():
    others = {
        b"film.mkv": 61 * MIB,
        b"disk.iso": 61 * MIB,
        b"a.vtt": 9000,
        b"empty": 0,
        b"x/y": MIB,
    }
    tiers = tiers_of(viewers=10, whole=["x", "clip-100.mp4"])
    ranked = rank(tiers, CLIPS | others)
    assert positions(ranked, b"x/y") + positions(ranked, b"clip-100.mp4") == list(range(7))
    film = positions(ranked, b"film.mkv")
    assert [film[0], film[-1], *positions(ranked, b"a.vtt")] == [7, 8, 9]
    assert positions(ranked, b"clip-000.mp4") == list(range(10, 16))
    assert min(film[1:-1] + positions(ranked, b"disk.iso")) > ranked.whole_length > 16
    assert (ranked.whole_length - 10) % 6 == 0  # The whole tier ends with a file.
    assert ranked.budget - SEGMENT < used(ranked) <= ranked.budget
    sizes = tiers.sizes
    assert (sizes.whole_files, sizes.openings) == (4 + (ranked.whole_length - 10) // 6, 1)
    assert sizes.whole_files + sizes.shared_files + sizes.uncached_files == 125
    assert sizes.whole_bytes + sizes.shared_bytes + sizes.uncached_bytes == ranked.catalogue.size


def test_with_smaller_segments_an_opening_has_more_of_them():
    sizes = CLIPS | {b"film.mkv": 61 * MIB, b"a.vtt": 9000}
    ranked = rank(tiers_of(viewers=10), sizes, segment_bytes=MIB)
    film = positions(ranked, b"film.mkv")
    assert [*film[:2], *film[-2:], *positions(ranked, b"a.vtt")] == list(range(5))
    assert positions(ranked, b"clip-000.mp4") == list(range(5, 17))
    assert min(film[2:-2]) > ranked.whole_length
    assert (ranked.whole_length - 5) % 12 == 0  # The whole tier ends with a file.


def test_where_coding_would_not_pay_the_top_files_are_whole():
    ranked = rank(tiers := tiers_of(clients=4, viewers=10), CLIPS)
    assert ranked.whole_bytes == ranked.prefix_bytes == 30 * 12 * MIB
    assert tiers.sizes[1:7] == (30, ranked.budget, 0, 0, 0, 90)


@pytest.mark.parametrize(("pattern", "whole", "left_out"), [("*5.mp4", 12, 0), ("*-0*", 30, 70)])
def test_whole_without_viewers_holds_just_those_files_whole(pattern, whole, left_out):
    ranked = rank(tiers := tiers_of(whole=pattern), CLIPS | {b"a.css": 2})
    assert (tiers.sizes.whole_files, tiers.sizes.left_out_bytes) == (whole, left_out * 12 * MIB)
    assert ranked.budget - SEGMENT < used(ranked) <= ranked.budget


def test_the_line_moves_only_at_reviews_and_outlasts_a_restart():
    steep = {name: 5000 * place**-1.5 for place, name in enumerate(CLIPS, 1)}
    first = rank(tiers := tiers_of(viewers=10), CLIPS).whole_bytes
    assert rank(tiers, CLIPS, steep).whole_bytes == first
    path = [rank(tiers, CLIPS, steep, review=True).whole_bytes for _ in range(12)]
    assert set(np.diff([first, *path])) == {0, 12 * MIB}
    record = tiers.line.to_record()
    again = tiers_of(viewers=10, record=record)
    rank(again, {})  # A server's first list is empty.
    assert rank(again, CLIPS).whole_bytes == path[-1] > first
    assert rank(tiers_of(viewers=10, record=record, given=steep), CLIPS).whole_bytes > path[-1]
    damaged = {"line": 7.0, "chosen_for": "x", "sites": []}
    assert rank(tiers_of(viewers=10, record=damaged), CLIPS).whole_bytes == first


def test_a_library_that_arrives_after_the_start_gets_its_line_at_once():
    rank(tiers := tiers_of(viewers=1), {b"readme": 10})
    assert rank(tiers, CLIPS).whole_bytes == rank(tiers_of(viewers=1), CLIPS).whole_bytes


async def test_placed_needs_the_whole_segments_but_not_from_older_clients():
    tiers = tiers_of(viewers=10)
    holdings = Holdings(ranked := rank(tiers, CLIPS))
    everything = np.ones(len(ranked), np.bool_)
    for client in 0, 1:
        holdings.set_range(client, 0, everything)
    holdings.set_shares_only(1, True)
    assert holdings.placed(0) == pytest.approx(1 - ranked.whole_bytes / used(ranked))
    assert holdings.placed(1) == 1
    holdings.set_range(0, 0, everything[: ranked.whole_length], whole=True)
    assert holdings.placed(0) == 1
    await holdings.follow(rank(tiers, {b"new.css": 1} | CLIPS))
    holdings.set(0, new := holdings.ranked.catalogue.files[b"new.css"].ids, True)
    assert 0.999 < holdings.placed(0) < 1
    holdings.set(0, new, True, whole=True)
    assert holdings.placed(0) == 1


async def test_a_server_keeps_its_array_and_remembers_its_tiers(rig):
    names = rig.fill(60, 300 * KIB)
    popularity = rig.folder / "plays.csv"
    popularity.write_text("".join(f"{name},{place**-1.3}\n" for place, name in enumerate(names, 1)))

    async def start(**options):
        async with embedded(rig, clients=16, cache="1/10", **options) as server:
            status = server.status()
            return status["plan"], status["tiers"]

    plan, tiers = await start()
    assert tiers is None
    same, tiers = await start(viewers=10, popularity=popularity, whole="file-59")
    assert (same, tiers["viewers"]) == (plan, 10)
    assert tiers["whole_files"] > 1
    assert await start() == (plan, tiers)
    other, replanned = await start(replan=True)
    assert Fraction(other["cache"]) > Fraction(1, 10)
    assert min(replanned["whole_files"], replanned["shared_files"], replanned["uncached_files"]) > 0
    assert (await start(viewers="none"))[1]["whole_files"] == 1
    assert await start(whole="none") == (other, None)


async def test_a_box_is_told_what_to_hold_whole_and_says_what_it_has(rig):
    rig.fill(8, KIB)
    async with embedded(rig, whole="file-3") as server:
        assert "Tiers: 1 file whole, 6 as shares, 1 uncached." in render(server.status())
        box = await member(invite_of(rig), "sync")
        box.send(m.Compare(b"", b""))
        root = await expect(box, m.RankedRoot)
        assert (root.whole_bytes, root.prefix_bytes, root.budget) == (KIB, 7 * KIB, 4 * KIB)
        (shares,) = state_held(root.root, np.ones(7, np.bool_))
        box.send(shares)
        await until(lambda: server.status()["clients"][1]["placed"] == 0.75)
        (wholes,) = state_held(root.root, np.arange(8) == 0)
        box.send(wholes._replace(whole=True))
        await until(lambda: server.status()["clients"][1]["placed"] == 1)
        box.close()


def test_a_stream_has_its_playlist_and_its_opening_whole_but_not_its_small_pieces():
    pieces = {b"z/index%d.ts" % number: 200_000 for number in range(200)}
    ranked = rank(tiers_of(viewers=10), CLIPS | {b"z/index.m3u8": 900} | pieces)
    is_whole = [positions(ranked, x)[0] < ranked.whole_length for x in (b"z/index.m3u8", *pieces)]
    assert is_whole == [True] * 12 + [False] * 189
