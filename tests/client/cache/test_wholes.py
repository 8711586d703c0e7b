"""Whole segments: reading, damage, eviction, reasons, and a disk that can't take them."""

import errno

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cacheclient.cache import pack_files
from cacheclient.cache.folder import Reason
from cacheclient.cache.memory import MEMORY_BYTES, SegmentsInMemory
from cacheclient.cache.packs import BLOCK_BYTES, whole_pack_bytes
from codedcache import StorageError
from rig import KIB, MIB, pack_bytes, packs
from tests.client.cache.store_support import flip, new_store, pack_of, segments

SIZE = 10 * KIB
PACK = whole_pack_bytes(SIZE)


def held(store, pairs):
    return store.wholes.mask(b"".join(segment.id for segment, _ in pairs)).tolist()


@pytest.mark.parametrize("size", [1, BLOCK_BYTES - 1, BLOCK_BYTES, 2 * BLOCK_BYTES + 1])
def test_any_range_is_what_a_slice_gives(tmp_path, size):
    ((segment, data),) = pairs = segments(1, size)
    new_store(tmp_path).wholes.put(pairs)
    wholes = new_store(tmp_path).wholes
    edges = st.sampled_from([0, BLOCK_BYTES, 2 * BLOCK_BYTES, size])
    places = st.builds(lambda edge, by: max(0, edge + by), edges, st.integers(-2, 2))

    @settings(derandomize=True, database=None, deadline=None, max_examples=50)
    @given(places, places)
    def check(start, stop):
        assert wholes.read(segment.id, start, stop) == data[start:stop]

    check()


def test_a_rotten_byte_is_never_served_and_costs_only_its_segment(tmp_path):
    store, pairs = new_store(tmp_path), segments(2, 3 * BLOCK_BYTES)
    (rotten, data), (other, other_data) = pairs
    store.wholes.put(pairs, Reason.PINNED)
    feed = store.contents.follow()
    flip(pack_of(tmp_path, rotten), BLOCK_BYTES + 100)
    assert store.wholes.read(rotten.id, 0, 100) == data[:100]
    assert store.wholes.read(rotten.id, BLOCK_BYTES - 1, BLOCK_BYTES + 1) is None
    assert (feed.take(), held(store, pairs)) == ({rotten.id}, [False, True])
    assert store.wholes.read(other.id) == other_data

    store.wholes.put(pairs[:1])
    flip(pack_of(tmp_path, rotten), 0)
    assert store.wholes.read(rotten.id) == data, "A disk that damages every copy stops no reader."


def test_the_least_recently_read_go_first_but_never_protected_or_lasting_ones(tmp_path):
    store, pairs = new_store(tmp_path), segments(8, SIZE)
    ids = [segment.id for segment, _ in pairs]
    store.wholes.put(pairs[:1], Reason.TIER)
    for pair in pairs[1:5]:
        store.wholes.put([pair])
    store.wholes.read(ids[1])
    store.wholes.save_reads()

    store = new_store(tmp_path)
    store.budget.keep_bytes = 4 * store.wholes.cost(SIZE)
    store.wholes.protect({ids[2]})
    feed = store.contents.follow()
    store.wholes.put(pairs[5:7])
    assert held(store, pairs) == [True, True, True, False, False, True, True, False]
    assert feed.take() == set(ids[3:7])
    assert pack_bytes(tmp_path) == 5 * PACK

    store.wholes.protect(set(ids))
    store.wholes.put(pairs[7:])
    assert store.wholes.read(ids[7]) == pairs[7][1]
    assert (store.holds(ids[7]), pack_bytes(tmp_path)) == (False, 5 * PACK)


def test_max_cache_bounds_kept_segments_with_all_else(tmp_path):
    store, pairs = new_store(tmp_path), segments(6, SIZE)
    store.budget.keep_bytes = 100 * MIB
    store.wholes.trim()
    assert store.wholes.capacity == 100 * MIB
    store.settings.set(max_bytes=3 * store.wholes.cost(SIZE))
    store.wholes.put(pairs[:2], Reason.TIER)
    for pair in pairs[2:]:
        store.wholes.put([pair])
    assert held(store, pairs) == [True, True, False, False, False, True]
    assert store.wholes.capacity == MEMORY_BYTES


def test_a_reason_changes_by_a_rename_and_outlasts_the_index(tmp_path):
    store = new_store(tmp_path)
    ((segment, _),) = pairs = segments(1, SIZE)
    store.wholes.put(pairs)
    inode = pack_of(tmp_path, segment).stat().st_ino
    store.wholes.put(pairs, Reason.PINNED)
    store.wholes.put(pairs)
    assert store.wholes.reason(segment.id) is Reason.PINNED
    store.wholes.set_reason([segment.id], Reason.TIER)
    assert pack_of(tmp_path, segment).stat().st_ino == inode
    (copy := tmp_path / "copy").mkdir()
    (tmp_path / "packs").rename(copy / "packs")
    assert new_store(copy).wholes.reason(segment.id) is Reason.TIER


@pytest.mark.parametrize("trouble", ["--keep 0", errno.ENOSPC, errno.EIO, errno.EROFS])
def test_what_the_disk_cannot_take_is_read_from_memory(tmp_path, monkeypatch, trouble):
    def fail(*_, **__):
        raise OSError(trouble, "injected")

    store, pairs = new_store(tmp_path), segments(3, SIZE)
    if trouble == "--keep 0":
        store.budget.keep_bytes = 0
    else:
        monkeypatch.setattr(pack_files, "write_file", fail)
        with pytest.raises(StorageError, match="Can't write to the cache"):
            store.wholes.put(pairs, Reason.TIER)
    store.wholes.put(pairs[:2])
    assert [store.wholes.read(s.id, 5, 9) for s, _ in pairs[:2]] == [d[5:9] for _, d in pairs[:2]]
    assert (held(store, pairs), store.wholes.capacity) == ([True, True, False], MEMORY_BYTES)
    assert not packs(tmp_path)

    monkeypatch.undo()
    store.budget.keep_bytes = 100 * MIB
    store.wholes.put(pairs[2:])
    store.wholes.trim()
    assert (store.holds(pairs[2][0].id), store.wholes.capacity) == (True, 100 * MIB)


def test_memory_is_bounded_and_gives_up_protected_segments_last():
    memory, pairs = SegmentsInMemory(3 * SIZE + KIB), segments(6, SIZE)
    ids = [segment.id for segment, _ in pairs]
    for segment, data in pairs[:5]:
        memory.put(segment.id, data, {ids[0]})
    assert [each in memory.ids for each in ids] == [True, False, False, True, True, False]
    memory.put(ids[5], pairs[5][1], set(ids))
    assert [bool(memory.get(each)) for each in ids] == [False, False, False, True, True, True]


def test_a_new_segment_stays_in_memory_only_until_its_readers_have_passed_it(tmp_path):
    wholes, pairs = new_store(tmp_path).wholes, segments(30, MIB)
    ids = [segment.id for segment, _ in pairs]
    wholes.protect(set(ids[:-1]))
    wholes.put(pairs)
    assert [wholes.in_memory(each) for each in ids[-2:]] == [pairs[-2][1], None]
    assert wholes.in_memory(ids[0]) is None, "What stays in memory is bounded."
    wholes.protect(set())
    assert wholes.in_memory(ids[-2]) is None
    assert [wholes.read(each) for each in ids] == [data for _, data in pairs]


def test_a_spell_of_read_errors_frees_nothing(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EIO, "injected")

    store, pairs = new_store(tmp_path), segments(3, SIZE)
    store.wholes.put(pairs, Reason.PINNED)
    with monkeypatch.context() as patch:
        patch.setattr(pack_files, "open", fail, raising=False)
        assert [store.wholes.read(segment.id) for segment, _ in pairs] == [None] * 3
        store.refresh()
        assert (held(store, pairs), store.remove_damaged()) == ([False] * 3, 0)
    store.refresh()
    assert [store.wholes.read(segment.id) for segment, _ in pairs] == [data for _, data in pairs]
