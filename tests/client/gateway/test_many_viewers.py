"""The read-ahead and the scheduler together: many films on a link that carries few."""

import random
from fractions import Fraction
from statistics import median

import pytest

from benchmarks.cases.fleet import SITES_32
from benchmarks.fleet.scenario import Scenario
from benchmarks.fleet.simulated import perfect_bytes, simulate
from benchmarks.fleet.simulation import Beam, Box, Film, Player
from codedcache.scheduling.fleet import EQUAL_GATHERING_SECONDS
from codedcache.schemes.planner import choose_plan
from codedcache.segments import fleet_segment_bytes
from rig import KIB, MIB

RATE, SECONDS = 500_000, 120
ROOM_LINK, BEAM_LINK = 20e6 / 8, 36e6 / 8


def film(number, size):
    return Film(number, size, 2 * MIB)


def _room(seed, **habits):
    """As in the `viewers` benchmark: every second one skips a part, and goes back for it last."""
    chance, boxes = random.Random(seed), []
    for number in range(24):
        leaves = SECONDS * chance.uniform(0.1, 0.5)
        lands = leaves + 0.4 * SECONDS
        stretches = [(0, leaves), (lands, SECONDS), (leaves, lands)] if number % 2 else None
        starts_at = chance.uniform(0, 20)
        player = Player(film(number, RATE * SECONDS), RATE, starts_at, stretches, **habits)
        boxes.append(Box(number, [player]))
    return Beam(choose_plan(24, Fraction(1, 2)), boxes, ROOM_LINK)


@pytest.mark.parametrize(
    "habits", [{}, {"ahead": 2}, {"ahead": 60}, {"ahead": 4, "step": 256 * KIB}], ids=str
)
def test_in_a_room_nobody_stalls_or_waits_long_and_few_bytes_are_sent(habits):
    room = _room(1, **habits).play()
    assert room.stalls == []
    assert median(room.waits) < 2
    assert max(room.waits) < 4
    assert room.sent_bytes < 2.7 * RATE * SECONDS


def test_a_fetch_beside_them_stalls_nobody_and_gets_a_third_of_its_speed_alone():
    room, size = _room(2, ahead=2), 100_000_000
    room.fetch(size, at=10)
    assert room.play().stalls == []
    assert room.fetched_at - 10 < 3 * size / 2 / ROOM_LINK


def test_a_lone_viewer_never_waits_for_others():
    player = Player(film(0, RATE * SECONDS), RATE, 0, [(0, 30), (SECONDS / 2, SECONDS)])
    room = Beam(choose_plan(24, Fraction(1, 2)), [Box(0, [player])], ROOM_LINK).play()
    assert room.stalls == []
    assert max(room.waits) < 1.2
    assert room.sent_bytes < 110 * RATE / 2  # It saw 90 seconds, and had half of each.


def _fleet(link, **habits):
    """Returns it after its films have played, with what perfect rounds would have sent."""
    plan = choose_plan(16, Fraction(1, 4))
    segment_bytes = fleet_segment_bytes(plan.F, 0)
    chance, films = random.Random(1), [Film(k, 12 * MIB, segment_bytes) for k in range(120)]
    weights = [1 / rank for rank in range(1, 121)]
    whole, shared = ({s for each in films[:top] for s in each.segments} for top in (4, 108))

    def viewer():
        return Player(chance.choices(films, weights)[0], 125_000, chance.uniform(0, 40), **habits)

    boxes = [
        Box(k, [viewer() for _ in range(10)], whole, {s.id for s in shared}) for k in range(16)
    ]
    perfect = perfect_bytes(plan, boxes, segment_bytes)
    return Beam(plan, boxes, link, 0.6, EQUAL_GATHERING_SECONDS).play(), perfect


def test_players_with_the_deep_buffer_of_a_browser_neither_stall_nor_wait_long():
    fleet, _ = _fleet(BEAM_LINK, ahead=30)
    assert fleet.stalls == []
    assert max(fleet.waits) < 8


@pytest.mark.parametrize("link", [BEAM_LINK, 3 * BEAM_LINK])
def test_a_fleet_fills_its_rounds_although_its_sites_want_different_things(link):
    fleet, perfect = _fleet(link)
    assert fleet.stalls == []
    assert median(wait for wait in fleet.waits if wait) < 2.5
    assert max(fleet.waits) < 5
    assert fleet.sent_bytes < 1.2 * perfect
    assert max(box.sent_bytes for box in fleet.boxes) * 8 / fleet.now < 5000


def test_a_greedy_reader_of_an_uncached_file_stalls_nobody_at_its_box_or_at_another():
    films = [film(number, 12 * MIB) for number in range(12)]
    boxes = [
        Box(k, [Player(f, 125_000, 5 + k) for f in films[3 * k : 3 * k + 3]]) for k in range(4)
    ]
    viewers = [player for box in boxes for player in box.players]
    boxes[0].players.append(greedy := Player(film(99, 200 * MIB), 1e7, 0, ahead=1000))
    for box in boxes:
        box.shared = {segment.id for each in films for segment in each.segments}
    Beam(choose_plan(4, Fraction(1, 2)), boxes, BEAM_LINK, 0.6, EQUAL_GATHERING_SECONDS).play()
    assert [player.played[0].waits[1:] for player in viewers] == [[]] * 12
    assert sum(greedy.played[0].waits) < 200 * MIB / BEAM_LINK * 1.5


def test_unequal_sites_that_share_columns_send_far_less_than_the_top_files_whole():
    outcome = simulate(Scenario(**SITES_32, mixed=1, exponent=0.8, seed=106))
    assert outcome.stalled == 0
    assert outcome.median_wait < 4
    assert outcome.rival_bytes > 1.5 * outcome.wire_bytes
    assert outcome.wire_bytes < 1.3 * outcome.perfect_bytes
    assert outcome.forecast_bytes == pytest.approx(outcome.wire_bytes, rel=0.15)
