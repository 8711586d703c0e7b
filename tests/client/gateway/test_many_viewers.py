"""The read-ahead and the scheduler together: many films on a link that carries few."""

import random
from fractions import Fraction
from statistics import median

import pytest

from codedcache.schemes.planner import choose_plan
from codedcache.segments import fleet_segment_bytes
from rig import KIB, MIB
from tests.client.gateway import simulation
from tests.client.gateway.simulation import Beam, Box, Player, film, segments

RATE, SECONDS = 500_000, 120
ROOM_LINK, BEAM_LINK = 2.38e6, 4.27e6  # What 20 and 36 Mbit/s carry, in bytes a second.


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


def _fleet(monkeypatch, link, **habits):
    """Returns it after its films have played, with the segments that every box holds whole."""
    plan = choose_plan(16, Fraction(1, 4))
    monkeypatch.setattr(simulation, "SEGMENT", fleet_segment_bytes(plan.F, plan.R, 120 * 12 * MIB))
    chance, films = random.Random(1), [film(number, 12 * MIB) for number in range(120)]
    weights = [1 / rank for rank in range(1, 121)]
    whole, shared = ({s for each in films[:top] for s in segments(each)} for top in (4, 108))

    def viewer():
        return Player(chance.choices(films, weights)[0], 125_000, chance.uniform(0, 40), **habits)

    boxes = [Box(number, [viewer() for _ in range(10)], whole) for number in range(16)]
    return Beam(plan, boxes, link, shared, 0.6, True).play(), whole


def test_players_with_the_deep_buffer_of_a_browser_neither_stall_nor_wait_long(monkeypatch):
    fleet, _ = _fleet(monkeypatch, BEAM_LINK, ahead=30)
    assert fleet.stalls == []
    assert max(fleet.waits) < 8


@pytest.mark.parametrize("link", [BEAM_LINK, 3 * BEAM_LINK])
def test_a_fleet_fills_its_rounds_although_its_sites_want_different_things(monkeypatch, link):
    fleet, whole = _fleet(monkeypatch, link)
    assert fleet.stalls == []
    assert median(wait for wait in fleet.waits if wait) < 2.5
    assert max(fleet.waits) < 5
    assert fleet.sent_bytes < 1.2 * fleet.perfect_bytes(whole)
    assert max(box.sent_bytes for box in fleet.boxes) * 8 / fleet.now < 4000


def test_a_greedy_reader_of_an_uncached_file_stalls_nobody_at_its_box_or_at_another():
    films = [film(number, 12 * MIB) for number in range(12)]
    boxes = [
        Box(k, [Player(f, 125_000, 5 + k) for f in films[3 * k : 3 * k + 3]]) for k in range(4)
    ]
    viewers = [player for box in boxes for player in box.players]
    boxes[0].players.append(greedy := Player(film(99, 200 * MIB), 1e7, 0, ahead=1000))
    shared = {segment for each in films for segment in segments(each)}
    Beam(choose_plan(4, Fraction(1, 2)), boxes, BEAM_LINK, shared, 0.6, True).play()
    assert [player.played[0].waits[1:] for player in viewers] == [[]] * 12
    assert sum(greedy.played[0].waits) < 200 * MIB / BEAM_LINK * 1.5
