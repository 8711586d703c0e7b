from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcache.errors import ProtocolError
from codedcache.scheduling.bundles import next_bundles
from codedcache.schemes.limits import MAX_PACKETS
from codedcache.segments import (
    MAX_SEGMENT_BYTES,
    Segment,
    cut,
    digest,
    fleet_segment_bytes,
    packet_bytes,
    segment_bytes_for,
    segments_of,
    set_digest,
    split_ids,
)
from codedcache.wire.messages import MAX_ROUND_SEGMENTS
from schemes.scheme_strategies import repeatable

F, FULL = 10, 100


def file(name, sizes):
    return [Segment(f"{name}{i}".encode(), size) for i, size in enumerate(sizes)]


def step(pending):
    bundles = next_bundles(pending, F, FULL)
    for client, bundle in bundles.items():
        for segment in bundle:
            del pending[client][segment]
    return bundles


@repeatable
@given(st.lists(st.integers(1, FULL), min_size=1, max_size=20), st.data())
def test_every_waiting_client_gets_something_in_every_round(sizes, source):
    wanted = st.lists(st.sampled_from(file("a", sizes)), unique=True).map(dict.fromkeys)
    pending = source.draw(st.dictionaries(st.integers(0, 7), wanted, min_size=1))
    while waiting := {client for client, segments in pending.items() if segments}:
        bundles = step(pending)
        assert bundles.keys() == waiting
        for bundle in bundles.values():
            assert 0 < sum(packet_bytes(segment.size, F) for segment in bundle) <= FULL // F


def test_a_segment_over_the_full_size_goes_alone():
    segments = file("a", [FULL + 1, 1])
    assert next_bundles({0: segments}, F, FULL) == {0: segments[:1]}


@pytest.mark.parametrize(("early", "late"), [(0, 1), (1, 0)])
def test_a_latecomer_joins_in_and_catches_up_afterwards(early, late):
    film = file("a", [FULL] * 5)
    pending = {early: dict.fromkeys(film[2:]), late: dict.fromkeys(film)}
    rounds = [step(pending) for _ in range(5)]
    assert rounds[:3] == [{early: [segment], late: [segment]} for segment in film[2:]]
    assert rounds[3:] == [{late: [segment]} for segment in film[:2]]


def test_the_same_small_files_make_the_same_bundle_in_any_order():
    folder = file("a", [15] * 12)
    bundles = next_bundles({0: folder, 1: folder[::-1]}, F, FULL)
    assert bundles[0] == bundles[1] == folder[:5]


def test_a_round_stays_within_the_limit_on_segments():
    pending = {k: dict.fromkeys(file(f"{k}/", [1] * 600)) for k in range(64)}
    assert sum(map(len, next_bundles(pending, 1, 1 << 20).values())) == MAX_ROUND_SEGMENTS


@repeatable
@given(st.integers(0, 1000), st.integers(1, 100))
def test_cuts_cover_the_file_and_match_its_ids(size, full):
    sizes = cut(size, full)
    assert sum(sizes) == size
    assert all(0 < each <= full for each in sizes)
    assert set(sizes[:-2]) <= {full}
    assert len(sizes) < 2 or 0 <= sizes[-2] - sizes[-1] <= 1
    ids = [digest(b"%d" % i) for i in range(len(sizes))]
    assert segments_of(size, b"".join(ids), full) == list(zip(ids, sizes, strict=True))


@pytest.mark.parametrize(("size", "id_bytes"), [(0, 32), (1, 0), (1, 31), (101, 32), (1 << 62, 32)])
def test_ids_that_do_not_match_the_size_are_refused(size, id_bytes):
    with pytest.raises(ProtocolError, match="does not match"):
        segments_of(size, bytes(id_bytes), FULL)


def test_ids_that_are_cut_short_are_refused():
    with pytest.raises(ProtocolError, match="cut short"):
        split_ids(bytes(33))


def test_a_set_has_one_digest_in_any_order():
    a, b = digest(b"a"), digest(b"b")
    assert set_digest([a, b]) == set_digest([b, a]) != set_digest([a])


@repeatable
@given(st.integers(1, MAX_PACKETS) | st.just(MAX_PACKETS), st.fractions(0, 256))
def test_a_full_segment_is_whole_packets_within_the_limit(F, R):
    size = segment_bytes_for(F, R)
    assert size % (64 * F) == 0
    assert 256 * F <= size <= MAX_SEGMENT_BYTES


def test_a_fleet_has_small_segments_unless_its_library_would_have_over_a_million():
    sizes = [fleet_segment_bytes(1820, terabytes * 10**12) for terabytes in (0, 1, 2, 9)]
    assert sizes == [1820 * packet for packet in (577, 577, 1099, 1153)]


def test_segment_sizes_are_a_stored_format():
    assert segment_bytes_for(70, Fraction(4, 5)) == 70 * 30016
    assert segment_bytes_for(16384, Fraction(3)) == 4 << 20
    assert segment_bytes_for(256, Fraction(128)) == 256 << 10
