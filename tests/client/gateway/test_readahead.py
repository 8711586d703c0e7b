"""What the gateway asks for and how soon, and what it keeps."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cacheclient.gateway.readahead import ALL_READERS_BYTES, PAUSED_SECONDS, READER_BYTES, Readers
from cacheclient.gateway.recent import Recent
from codedcache.segments import segments_of
from rig import KIB, MIB
from tests.client.gateway.theatre import FILM_RATE, SEGMENT, film

FILM = film(0, 200 * MIB)
SEGMENTS = segments_of(FILM.size, FILM.ids, SEGMENT)
PIECE = 256 * KIB


@pytest.fixture
def readers():
    return _readers()


def _readers():
    readers = Readers()
    readers.segment_bytes = SEGMENT
    return readers


def _take(reader, size, now, rate=1e9, waiting=0.0):
    """Takes pieces at that rate, and waits that long for each. Returns the time at the end."""
    for _ in range(size // PIECE):
        reader.ask(now)
        reader.give(PIECE, now + waiting)
        now += waiting + PIECE / rate
    return now


def _window(readers, now):
    return {SEGMENTS.index(segment): seconds for segment, seconds in readers.windows(now).items()}


def test_a_glance_costs_two_segments_and_a_short_range_one(readers):
    reader = readers.open(FILM, 0, FILM.size, 0)
    assert list(_window(readers, 0)) == [0, 1]
    readers.close(reader)
    assert _window(readers, 0) == {}
    readers.open(FILM, 5 * SEGMENT, 5 * SEGMENT + 10, 0)
    assert _window(readers, 0) == {5: 0}


def test_a_seek_to_the_end_of_a_segment_asks_for_the_next_at_once(readers):
    readers.open(FILM, SEGMENT - 100 * KIB, FILM.size, 0)
    assert _window(readers, 0)[1] < 0.1


@pytest.mark.parametrize("waiting", [0, 1])
def test_a_download_has_no_time_in_hand_however_slow_the_link(readers, waiting):
    now = _take(readers.open(FILM, 0, FILM.size, 0), 20 * MIB, 0, waiting=waiting)
    window = _window(readers, now)
    assert list(window) == list(range(10, 10 + READER_BYTES // SEGMENT))
    assert max(window.values()) < 0.1


@pytest.mark.parametrize("rate", [FILM_RATE / 4, FILM_RATE, 4 * FILM_RATE])
def test_a_players_first_gulp_says_nothing_of_its_film(readers, rate):
    reader = readers.open(FILM, 0, FILM.size, 0)
    now = _take(reader, PIECE, _take(reader, 6 * MIB - PIECE, 0), rate)
    reader.ask(now)
    for number, seconds in _window(readers, now).items():
        lasts = (number - 3) * SEGMENT / rate
        assert 0.7 * lasts <= seconds <= lasts


def test_a_player_that_reads_in_bursts_has_its_average_pace(readers):
    reader, now = readers.open(FILM, 0, FILM.size, 0), 0
    for _ in range(5):
        now = _take(reader, SEGMENT, now) + 3
    reader.ask(now)
    assert 0.7 * 4 * 3 <= _window(readers, now)[5 + 4] <= 4 * 3


def test_a_pause_withdraws_the_window_and_a_wait_does_not(readers):
    reader = readers.open(FILM, 0, FILM.size, 0)
    now = _take(reader, 8 * MIB, 0, FILM_RATE) + PAUSED_SECONDS
    assert _window(readers, now - 1)
    assert _window(readers, now) == {}
    reader.ask(now)
    assert _window(readers, now + 2 * PAUSED_SECONDS)[4] == 0


def test_adjoining_ranges_are_one_reader_until_it_seeks(readers):
    now = 0
    for start in range(0, 4 * MIB, PIECE):
        reader = readers.open(FILM, start, start + PIECE, now)
        now = _take(reader, PIECE, now, FILM_RATE)
        readers.close(reader)
    window = _window(readers, now)
    assert (list(window), len(readers)) == ([2, 3, 4, 5, 6, 7], 0)
    assert window[7] > 10
    readers.open(FILM, 50 * SEGMENT, 50 * SEGMENT + PIECE, now)
    assert _window(readers, now) == {50: 0}


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 90), st.integers(0, 8), st.booleans()), max_size=64))
def test_the_room_is_bounded_and_goes_first_to_those_who_have_waited_longest(crowd):
    readers, awaited = _readers(), {}
    for now, (first, taken, waits) in enumerate(crowd):
        reader = readers.open(FILM, first * SEGMENT, FILM.size, now / 10)
        _take(reader, taken * SEGMENT, now / 10, rate=float("inf"))
        if waits or not taken:
            awaited[reader.ask(now / 10)[0]] = None
    window = readers.windows(len(crowd) / 10)
    assert sum(segment.size for segment in window) <= ALL_READERS_BYTES
    urgent = [segment for segment, seconds in window.items() if not seconds]
    assert urgent == list(awaited)[: ALL_READERS_BYTES // SEGMENT]


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.booleans(), st.integers(0, 11)), max_size=60),
    st.sets(st.integers(0, 11), max_size=3),
)
def test_memory_keeps_what_is_awaited_and_then_what_was_used_last(uses, awaited):
    recent, kept = Recent(int(5.5 * 10 * KIB)), []  # Five fit.
    for is_new, number in uses:
        key, data = bytes([number]), bytes([number]) * (10 * KIB)
        if is_new:
            recent.put(key, data)
            recent.trim({bytes([each]) for each in awaited})
            kept += [number] * (number not in kept)
            if len(kept) > 5:
                kept.remove(next(each for each in kept if each not in awaited))
        else:
            assert recent.get(key) == (data if number in kept else None)
            kept.sort(key=lambda each, number=number: each == number)
        assert [each for each in range(12) if bytes([each]) in recent] == sorted(kept)
        assert recent.size <= recent.limit


def test_empty_segments_take_memory_too():
    recent = Recent(10 * KIB)
    for number in range(1000):
        recent.put(b"%d" % number, b"")
        recent.trim(())
    assert sum(b"%d" % number in recent for number in range(1000)) < 100
