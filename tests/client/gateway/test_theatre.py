"""The read-ahead and the scheduler together: 24 films on a link that carries four."""

from statistics import median

import pytest

from rig import KIB
from tests.client.gateway.theatre import FILM_RATE, FILM_SECONDS, LINK, Theatre, Viewer, audience


@pytest.mark.parametrize(
    "habits", [{}, {"ahead": 2}, {"ahead": 60}, {"ahead": 4, "step": 256 * KIB}], ids=str
)
def test_nobody_stalls_or_waits_long_and_few_bytes_are_sent(habits):
    theatre = Theatre(audience(1, **habits)).play()
    assert theatre.stalls == []
    assert median(theatre.waits) < 2
    assert max(theatre.waits) < 4
    assert theatre.films_sent < 2.7


def test_a_fetch_beside_them_stalls_nobody_and_gets_a_third_of_its_speed_alone():
    theatre, size = Theatre(audience(2, ahead=2)), 100_000_000
    theatre.fetch(size, at=10)
    assert theatre.play().stalls == []
    assert theatre.fetched_at - 10 < 3 * size / 2 / LINK


def test_a_lone_viewer_never_waits_for_company():
    halves = [(0, 30), (FILM_SECONDS / 2, FILM_SECONDS)]
    theatre = Theatre([Viewer(0, 0, halves)], decoding=0.05).play()
    assert theatre.stalls == []
    assert max(theatre.waits) < 1
    assert theatre.sent_bytes < 110 * FILM_RATE / 2  # It saw 90 seconds, and had half of each.
