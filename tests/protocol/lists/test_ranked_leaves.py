import random
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcache.errors import ProtocolError
from codedcache.lists.limits import MAX_LIBRARY_SEGMENTS
from codedcache.lists.ranked import RECORD, ranked_leaves, read_held, read_ranked, state_held
from codedcache.lists.tree import LEAF, MAX_BLOCK_BYTES, BlockTree
from codedcache.wire import frames
from codedcache.wire.messages import HeldPositions


def _segments(count, seed=0):
    records = np.frombuffer(bytearray(random.Random(seed).randbytes(36 * count)), RECORD)
    records["size"] = records["size"] % 1000 + 1
    return records


@given(st.integers(0, 2000), st.sampled_from([None, 0, 1]))
def test_the_leaves_give_the_list_back(count, first_bytes):
    records = _segments(count, count)
    if first_bytes is not None:  # Then every id, or none, may end a leaf.
        records.view(np.uint8).reshape(-1, 36)[:, :2] = first_bytes
    leaves = list(ranked_leaves(records))
    assert all(1 < len(leaf) <= MAX_BLOCK_BYTES for leaf in leaves)
    assert read_ranked(leaves, 1000).tobytes() == records.tobytes()


def test_moving_a_file_to_the_top_changes_kilobytes():
    records = _segments(200_000)
    moved = np.concatenate(
        [records[90_000:90_005], records[:90_000], records[90_005:]], dtype=RECORD
    )
    before, after = (BlockTree(ranked_leaves(each)) for each in (records, moved))
    assert 0 < sum(map(len, after.blocks_since(before))) < 25_000


@pytest.mark.parametrize("record", [bytes(35), bytes(36), bytes(32) + (1001).to_bytes(4)])
def test_a_malformed_segment_is_refused(record):
    with pytest.raises(ProtocolError):
        read_ranked([LEAF + record], 1000)


@given(st.lists(st.booleans()))
def test_held_positions_come_back(held):
    messages = state_held(b"root", np.array(held, bool))
    assert [bit for message in messages for bit in read_held(message)] == held


def test_a_full_cache_is_stated_in_few_bytes_and_any_cache_fits_the_frames():
    (message,) = state_held(bytes(32), np.arange(1_000_000) < 700_000)
    assert len(frames.pack(message)) < 300
    scattered = np.random.default_rng(0).integers(2, size=MAX_LIBRARY_SEGMENTS, dtype=bool)
    messages = list(state_held(bytes(32), scattered))
    assert all(len(frames.pack(each)) < frames.CLIENT_FRAME_BYTES for each in messages)
    assert (np.concatenate([read_held(each) for each in messages]) == scattered).all()


@pytest.mark.parametrize(
    ("length", "bitmap"),
    [(8, b"junk"), (9, zlib.compress(b"1")), (8, zlib.compress(bytes(1 << 20))), (1 << 62, b"")],
    ids=["junk", "short", "long", "huge"],
)
def test_a_malformed_bitmap_is_refused(length, bitmap):
    with pytest.raises(ProtocolError):
        read_held(HeldPositions(b"", 0, length, bitmap))
