"""What a client makes of rounds that no honest server announces."""

import random

import pytest

from codedcache.coding import packets
from codedcache.coding.rounds import MAX_PIECES, Demand, RoundCode
from codedcache.errors import ProtocolError
from codedcache.schemes.mn import MN
from codedcache.schemes.yan import Yan
from codedcache.segments import MAX_SEGMENT_BYTES, Segment
from codedcache.wire.messages import MAX_ROUND_SEGMENTS
from coding.coding_support import engine_for, memory_limit

HUGE = (1 << 63) - 1


def announce(sizes, demands, scheme=None):
    segments = [Segment(b"%d" % i, size) for i, size in enumerate(sizes)]
    return RoundCode(engine_for(scheme or MN(4, 2)), segments, demands)


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize(
    ("sizes", "demands", "cause"),
    [
        ([1], [(4, (0,))], "does not exist"),
        ([1], [(0, (1,))], "does not exist"),
        ([1], [(0, ())], "does not exist"),
        ([0], [(0, (0,))], "does not exist"),
        ([1], [(0, (0,)), (0, (0,))], "twice"),
        ([HUGE], [(0, (0,))], "largest segment"),
        ([MAX_SEGMENT_BYTES], [(0, (0, 0))], "largest segment"),
        ([1], [(0, (0,) * MAX_ROUND_SEGMENTS), (1, (0,))], "more than 32,768"),
    ],
)
def test_an_impossible_round_is_refused(sizes, demands, cause, coded):
    with pytest.raises(ProtocolError, match=cause):
        announce(sizes, [Demand(*demand, (), coded) for demand in demands])


@pytest.mark.parametrize("piece_bytes", [0, 1, HUGE])
def test_impossible_pieces_are_refused(piece_bytes):
    code = announce([MAX_PIECES + 1], [Demand(0, (0,), (0,), False)])
    with pytest.raises(ProtocolError, match="pieces"):
        code.needed(0, piece_bytes)


def test_a_round_for_other_clients_is_refused():
    with pytest.raises(ProtocolError, match="client 1"):
        announce([1], [Demand(0, (0,), (), True)]).needed(1, 1400)


def test_many_different_sets_of_requesters_take_little_memory():
    scheme = Yan(24, 2)
    wanted = [tuple(i for i in range(2047) if i + 1 >> k & 1) for k in range(11)]
    engine_for(scheme)
    with memory_limit(4 << 20):
        code = announce([1] * 2047, [Demand(k, x, (), False) for k, x in enumerate(wanted)], scheme)
    assert 0 < code.size <= 2047


@pytest.mark.parametrize("scheme", [MN(4, 2), MN(4, 4), MN(4, 0), Yan(4, 2)])
def test_random_rounds_decode_or_are_refused(scheme):
    source, engine, outcomes = random.Random(0), engine_for(scheme), set()

    def number(low, high):
        odd = source.random() < 0.03
        return source.choice([0, high + 1, 1 << 26, HUGE]) if odd else source.randint(low, high)

    def positions(least):
        return tuple(number(0, 2) for _ in range(source.randint(least, 3)))

    def share(segment):
        return packets.choose(bytes(segment.size), engine.F, engine.cached(0))

    with memory_limit(32 << 20):
        for _ in range(300):
            sizes = [number(1, 50) for _ in range(3)]
            clients = [0, *(number(1, 3) for _ in range(source.randrange(4)))]
            demands = [
                Demand(k, positions(1), positions(0), source.random() < 0.6) for k in clients
            ]
            try:
                code = announce(sizes, demands, scheme)
                assert len(code.needed(0, number(1, 99))) <= min(code.size, MAX_PIECES)
            except ProtocolError:
                outcomes.add("refused")
                continue
            if max(sizes) < 100:
                decoded = code.decode(0, bytes(code.size), share)
                assert decoded == [bytes(segment.size) for segment in code.segments_for(0)]
                outcomes.add("decoded")
    assert outcomes == {"refused", "decoded"}
