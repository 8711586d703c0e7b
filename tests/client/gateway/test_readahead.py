"""What the gateway asks for, and how soon."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fleet.simulation import Film
from cacheclient.gateway.readahead.reader import PAUSED_SECONDS, WINDOW_BYTES, Reader
from cacheclient.gateway.readahead.readers import Readers
from codedcache.segments import FileSegments, segments_of
from codedcache.wire.messages import Urgency
from rig import KIB, MIB

SEGMENT = 2 * MIB
FILM, FILM_RATE = Film(0, 200 * MIB, SEGMENT).file, 500_000
SEGMENTS = Film(0, FILM.size, SEGMENT).segments
CHUNK = 256 * KIB


@pytest.fixture
def readers():
    return Readers()


def _open(readers, start=0, stop=FILM.size, now=0, is_media=True):
    return readers.open(Reader(FILM, SEGMENT, start, stop, is_media, now))


def _take(reader, size, now, rate=1e9, waiting=0.0):
    """Takes chunks at that rate, and waits that long for each. Returns the time at the end."""
    for _ in range(size // CHUNK):
        reader.ask(now)
        if waiting:
            reader.on_miss()
        reader.give(CHUNK, now + waiting)
        now += waiting + CHUNK / rate
    return now


def _wanted(readers, now, space=512 * MIB):
    return {SEGMENTS.index(segment): x for segment, x in readers.wanted(space, now).items()}


def _seconds(readers, now):
    return {number: deadline.seconds for number, deadline in _wanted(readers, now).items()}


@given(st.integers(1, 200), st.integers(1, 40), st.data())
def test_segments_are_found_by_position_as_the_whole_list_has_them(size, segment_bytes, data):
    ids = b"".join(bytes([number]) * 32 for number in range(-(-size // segment_bytes)))
    listed = segments_of(size, ids, segment_bytes)
    numbers = [number for number, segment in enumerate(listed) for _ in range(segment.size)]
    start = data.draw(st.integers(0, size - 1))
    stop = data.draw(st.integers(start + 1, size))
    by_position = FileSegments(size, ids, segment_bytes)
    assert by_position.numbers_between(start, stop) == (numbers[start], numbers[stop - 1])
    expected = [(numbers.index(n), listed[n]) for n in range(numbers[start], len(listed))]
    assert list(by_position.starting_at(start)) == expected


def test_a_glance_costs_two_segments_and_only_the_first_is_urgent(readers):
    reader = _open(readers)
    first, second = _wanted(readers, 0).values()
    assert (first.urgency, second.urgency) == (Urgency.START, Urgency.DEADLINE)
    assert second.seconds > 5
    readers.close(reader)
    assert _wanted(readers, 0) == {}


def test_a_seek_to_the_end_of_a_segment_asks_for_the_next_at_once(readers):
    _open(readers, SEGMENT - 100 * KIB)
    assert _wanted(readers, 0)[1].urgency is Urgency.START


def test_a_short_range_wants_no_segment_until_the_program_reads_on_or_comes_back_often(readers):
    for start in range(0, 256 * KIB, 64 * KIB):
        reader = _open(readers, start, start + 64 * KIB)
        assert (reader.is_short, _wanted(readers, 0)) == (True, {})
        reader.give(64 * KIB, 0)
        readers.close(reader)
    assert not _open(readers, 256 * KIB, 320 * KIB).is_short
    assert list(_wanted(readers, 0)) == [0, 1]
    allowed = [readers.allow_short_read(SEGMENTS[9], 100 * KIB) for _ in range(6)]
    assert allowed == [True] * 5 + [False]


@pytest.mark.parametrize(("is_media", "waiting"), [(False, 0), (True, 1)])
def test_a_download_has_no_deadlines_however_slow_the_link(readers, is_media, waiting):
    now = _take(_open(readers, is_media=is_media), 40 * MIB, 0, waiting=waiting)
    wanted = _wanted(readers, now)
    assert list(wanted) == list(range(20, 20 + WINDOW_BYTES // SEGMENT))
    assert {deadline.urgency for deadline in wanted.values()} == {Urgency.BULK}


@pytest.mark.parametrize("rate", [FILM_RATE / 4, FILM_RATE, 4 * FILM_RATE])
def test_a_players_first_burst_says_nothing_of_its_film_but_shows_its_buffer(readers, rate):
    reader = _open(readers)
    now = _take(reader, 4 * MIB, _take(reader, 6 * MIB, 0), rate)
    reader.ask(now)
    for number, seconds in _seconds(readers, now).items():
        lasts, buffered = (number - 5) * SEGMENT / rate, 6 * MIB / rate
        assert 0.7 * lasts + 1 <= seconds <= lasts + 0.8 * buffered
    assert _seconds(readers, now + 1.01 * buffered)[5] == 0


def test_a_player_that_reads_in_bursts_has_its_average_pace(readers):
    reader, now = _open(readers), 0
    for _ in range(5):
        now = _take(reader, SEGMENT, now) + 3
    reader.ask(now)
    assert 0.7 * 4 * 3 <= _seconds(readers, now)[5 + 4] <= 4 * 3


def test_a_new_player_is_taken_to_be_like_the_recent_ones(readers):
    now = _take(_open(readers), 2 * MIB, 0, FILM_RATE / 4)
    _open(readers, 50 * SEGMENT, now=now)
    assert 5 + 7 < _seconds(readers, now)[51] < 5 + SEGMENT / (FILM_RATE / 4)


def test_a_pause_withdraws_the_window_and_a_wait_does_not(readers):
    reader = _open(readers)
    now = _take(reader, 8 * MIB, 0, FILM_RATE) + PAUSED_SECONDS
    assert _wanted(readers, now - 1)
    assert _wanted(readers, now) == {}
    reader.ask(now)
    assert _seconds(readers, now + 2 * PAUSED_SECONDS)[4] == 0


def test_adjoining_ranges_are_one_reader_until_it_seeks(readers):
    now = 0
    for start in range(0, 4 * MIB, CHUNK):
        reader = _open(readers, start, start + CHUNK, now)
        now = _take(reader, CHUNK, now, FILM_RATE)
        readers.close(reader)
    seconds = _seconds(readers, now)
    assert (list(seconds), len(readers)) == ([2, 3, 4, 5, 6, 7], 0)
    assert seconds[7] > 10
    _open(readers, 50 * SEGMENT, 50 * SEGMENT + CHUNK, now)
    assert _seconds(readers, now) == {50: 0}


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 90), st.integers(0, 8), st.booleans()), max_size=64))
def test_read_ahead_is_bounded_and_goes_first_to_those_who_have_waited_longest(crowd):
    readers, awaited = Readers(), {}
    for now, (first, taken, waits) in enumerate(crowd):
        reader = _open(readers, first * SEGMENT, now=now / 10, is_media=False)
        _take(reader, taken * SEGMENT, now / 10, rate=float("inf"))
        awaited[reader.ask(now / 10)[0]] = None
        if waits:
            reader.on_miss()
    wanted = readers.wanted(32 * MIB, len(crowd) / 10)
    assert sum(segment.size for segment in wanted) <= 32 * MIB
    urgent = [segment for segment, x in wanted.items() if x.urgency is Urgency.DEADLINE]
    assert urgent == list(awaited)[: 32 * MIB // SEGMENT]


def test_the_deadline_of_an_awaited_segment_is_not_put_off_while_the_player_waits(readers):
    reader = _open(readers)
    now = _take(reader, 2 * MIB, _take(reader, 30 * MIB, 0), FILM_RATE)
    reader.ask(now)
    assert [_seconds(readers, now + waited)[16] for waited in (0, 3, 6)] == pytest.approx([5, 2, 0])


def test_a_player_that_has_waited_long_is_not_trusted_to_have_a_full_buffer(readers):
    reader = _open(readers)
    now = _take(reader, 2 * MIB, _take(reader, 30 * MIB, 0), FILM_RATE)
    reader.ask(now)
    now = _take(reader, SEGMENT, now + 10)
    reader.ask(now)
    assert _seconds(readers, now)[17] == 0


def test_a_film_is_taken_for_a_download_only_after_more_than_a_player_would_buffer(readers):
    reader = _open(readers)
    for size, is_bulk in (4 * MIB, False), (6 * MIB, True):
        _take(reader, size, 0)
        reader.ask(0)
        reader.on_miss()
        _, *later = _wanted(readers, 0).values()
        assert {each.urgency is Urgency.BULK for each in later} == {is_bulk}


def test_a_player_that_fills_its_buffer_may_wait_while_it_has_something_to_play(readers):
    reader = _open(readers)
    now = _take(reader, 4 * MIB, 0)
    reader.ask(now)
    reader.on_miss()
    assert _wanted(readers, now)[2].urgency is Urgency.START
    assert _wanted(readers, now + 10)[2] == (0, Urgency.DEADLINE)


def test_only_a_lone_download_that_is_too_large_to_keep_passes_through(readers):
    now = _take(_open(readers, is_media=False), 40 * MIB, 0, waiting=0.001)
    assert readers.not_worth_keeping(FILM.size, now) == set(readers.wanted(512 * MIB, now))
    assert not readers.not_worth_keeping(2 * FILM.size, now)
    _open(readers, now=now)
    assert not readers.not_worth_keeping(FILM.size, now)


def test_more_downloads_than_memory_holds_go_to_the_disk(readers):
    for number in range(3):
        file = Film(number, 200 * MIB, SEGMENT).file
        _take(readers.open(Reader(file, SEGMENT, 0, file.size, False, 0)), 40 * MIB, 0)
    assert not readers.not_worth_keeping(FILM.size, 0.1)


def test_in_a_fleet_of_light_films_a_new_box_lets_the_second_segment_wait_a_little(readers):
    readers.fleet_rate, reader = FILM_RATE // 8, _open(readers)
    now = _take(reader, SEGMENT, 0)
    reader.ask(now)
    reader.on_miss()
    assert _wanted(readers, now)[1] == (pytest.approx(9, abs=0.1), Urgency.DEADLINE)
    assert _wanted(readers, now + 30)[1] == (0, Urgency.DEADLINE)
