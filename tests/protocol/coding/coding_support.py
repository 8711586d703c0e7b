"""A round from end to end in memory, and tools for fuzzing."""

import random
import tracemalloc
from contextlib import contextmanager
from functools import cache

import numpy as np

from codedcache.coding import packets
from codedcache.coding.engine import Engine, interleaved
from codedcache.coding.rounds import RoundCode, plan_round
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


def mutations(data, count):
    """Seeded copies of the data with a few bytes changed, added or removed."""
    source = random.Random(data)
    for _ in range(count):
        changed = bytearray(data)
        for _ in range(source.randint(1, 3)):
            at = source.randrange(len(changed) + 1)
            changed[at : at + source.randrange(3)] = source.randbytes(source.randrange(3))
        yield bytes(changed)


@contextmanager
def memory_limit(most):
    """Fails if the block's Python and numpy allocations ever add up to this many bytes."""
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < most, f"{peak:,} bytes were in use"
