"""A round from end to end, in memory."""

import random
from functools import cache

import numpy as np

from codedcache import packets
from codedcache.engine import Engine, interleaved
from codedcache.rounds import RoundCode, plan_round
from codedcache.segments import Segment, digest


@cache
def engine_for(scheme):
    return Engine(interleaved(scheme.build()))


def library(sizes):
    """Random segments of these sizes, all different, with their bytes."""
    source = random.Random(0)
    return {
        Segment(digest(b"%d" % i), size): source.randbytes(size) for i, size in enumerate(sizes)
    }


def everyone(_):
    return (1 << 256) - 1


def deliver(engine, data, bundles, holders=everyone, piece_bytes=7):
    """The server's round, after each client has decoded it from no more than it may use."""
    code = plan_round(engine, bundles, holders)
    stream = np.frombuffer(code.encode(data.__getitem__), np.uint8)
    assert len(stream) == code.size
    heard = RoundCode(Engine(engine.array), code.segments, tuple(code.demands.values()))
    assert heard.size == code.size
    noise = np.random.default_rng(0).integers(1, 256, code.size, np.uint8)
    for client, bundle in bundles.items():

        def share(segment, client=client):
            assert holders(segment.id) >> client & 1, "the client does not hold this share"
            return bytes(packets.choose(data[segment], engine.F, engine.cached(client)))

        needed = heard.needed(client, piece_bytes)
        assert len(needed) == -(-code.size // piece_bytes)
        received = np.where(needed.repeat(piece_bytes)[: code.size], stream, stream ^ noise)
        assert heard.segments_for(client) == list(bundle)
        decoded = heard.decode(client, received.tobytes(), share)
        assert list(map(bytes, decoded)) == [data[segment] for segment in bundle]
    return code
