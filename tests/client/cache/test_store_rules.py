"""A state machine of one box's store, which checks the rules of docs/sites.md after every step."""

import errno
import os
import random
import shutil
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from cacheclient.cache import hints, mounts, pack_files
from cacheclient.cache.folder import CacheFolder, Reason
from cacheclient.cache.id_set import prefixes_of
from cacheclient.cache.index import StoreIndex
from cacheclient.cache.packs import in_blocks
from cacheclient.cache.space import Space
from cacheclient.cache.store import Store
from cacheclient.cache.upkeep import newest_packs
from codedcache import StorageError
from codedcache.segments import Segment, digest
from codedcache.system import age, files
from codedcache.wire.messages import DiskState, Share
from rig import PACK_SUFFIXES
from tests.client.cache.store_support import AREA

SIZES = 150, 150, 150, 3000, 5000, 9000, 9000, 70_000
MAX_BYTES = 100_000
YEAR = 365 * hints.DAY
NUMBERS = st.lists(st.integers(0, len(SIZES) - 1), min_size=1, max_size=3, unique=True)
CUT_AFTER = st.none() | st.integers(0, 4)
"""How many writes succeed before the power is cut."""


class PowerCut(BaseException):
    pass


def share_of(data):
    return bytes(data[::2])


class Box(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(os.path.realpath(tempfile.mkdtemp()))
        self.mount, self.aside = self.root / "disk", self.root / "aside"
        self.mount.mkdir()
        self.is_mounted, self.is_full, self.writes_left = True, False, None
        self.date, self.boots, self.edits = 1.8e9, 0, 0
        self.library = [self._segment(size) for size in SIZES]
        self.departed, self.pinned = [], set()
        self.patch = pytest.MonkeyPatch()
        self.patch.setenv("CODEDCACHE_HOME", str(self.root / "home"))
        self.patch.setattr(mounts, "mount_point_of", self._mount_point_of)
        self.patch.setattr(time, "time", lambda: self.date)
        self.patch.setattr(files, "sync_file", lambda _: None)
        for owner, name, needs_space in [
            (pack_files, "write_file", True),
            (files, "write_file", True),
            (pack_files, "rename_over", False),
            (os, "unlink", False),
            (StoreIndex, "update", False),
        ]:
            self.patch.setattr(owner, name, self._fallible(getattr(owner, name), needs_space))
        self._start()

    def teardown(self):
        self.store.index.close()
        self.patch.undo()
        shutil.rmtree(self.root)

    @rule(numbers=NUMBERS, cut_after=CUT_AFTER)
    def place_shares(self, numbers, cut_after):
        with self._step(cut_after):
            self.space.place([Share(s.id, share_of(data)) for s, data in self._pick(numbers)])

    @rule(numbers=NUMBERS, cut_after=CUT_AFTER)
    def place_whole(self, numbers, cut_after):
        with self._step(cut_after):
            self.space.place_whole(self._pick(numbers), Reason.TIER)

    @rule(numbers=NUMBERS, cut_after=CUT_AFTER)
    def pin(self, numbers, cut_after):
        with self._step(cut_after):
            self.space.place_whole(pairs := self._pick(numbers), Reason.PINNED)
            self.pinned.update(segment.id for segment, _ in pairs)

    @rule(numbers=NUMBERS, cut_after=CUT_AFTER)
    def read(self, numbers, cut_after):
        """What the store lacks comes from the server, and can then be read whatever the disk."""
        with self._step(cut_after, may_fail=False):
            for segment, data in self._pick(numbers):
                if self.store.wholes.read(segment.id) is None:
                    self.store.wholes.put([(segment, data)])
                assert self.store.wholes.read(segment.id) == data

    @rule(number=st.integers(0, len(SIZES) - 1))
    def edit(self, number):
        self.departed.append(self.library[number])
        self.library[number] = self._segment(SIZES[number])
        self._offer()

    @rule(keep=st.sampled_from([0, 10_000, MAX_BYTES]), cut_after=CUT_AFTER)
    def evict(self, keep, cut_after):
        with self._step(cut_after):
            self.store.budget.keep_bytes = keep
            self.store.wholes.trim()
            assert self.store.budget.kept_bytes <= keep

    @rule(date=st.sampled_from([0.0, 1.8e9 - YEAR, 1.8e9 + YEAR, 2.2e9]))
    def step_the_clock(self, date):
        self.date = date

    @rule()
    def fill_or_free_the_disk(self):
        self.is_full = not self.is_full

    @precondition(lambda self: self.is_mounted and (self.mount / "cache/cache.json").exists())
    @rule(is_noticed=st.booleans(), numbers=NUMBERS)
    def lose_the_disk(self, is_noticed, numbers):
        self.mount.rename(self.aside)
        self.mount.mkdir()
        self.is_mounted = False
        if not is_noticed:
            self.read(numbers, None)
        self.store.refresh()
        assert self.store.disk.state is DiskState.AWAY

    @precondition(lambda self: not self.is_mounted)
    @rule()
    def restore_the_disk(self):
        self.mount.rmdir()
        self.aside.rename(self.mount)
        self.is_mounted = True
        self.store.refresh()
        assert self.store.disk.state is not DiskState.AWAY

    @rule(zeroed=st.integers(0, 3))
    def restart(self, zeroed):
        """A power cut can leave zeros at the end of packs that had not reached the disk."""
        for path in [each for each in self._packs() if each.suffix == ".whole"][:zeroed]:
            path.write_bytes(path.read_bytes()[:-20] + bytes(20))
            self.pinned.discard(bytes.fromhex(path.name[:64]))
        self.store.index.close()
        self._start()

    @invariant()
    def it_serves_no_wrong_byte_and_holds_what_it_says(self):
        wholes = self.store.wholes
        for segment, data in *self.library, *self.departed:
            is_stored = wholes.has_stored(segment.id)
            assert wholes.read_from_disk(segment.id) == (data if is_stored else None)
            found = list(self.store.shares(AREA).locate([segment.id]))
            assert bool(found) == (segment.id in self.store.shares(AREA))
            for each in found:
                stored = Path(self.store.files.on_disk(*each.path)).read_bytes()
                assert stored[each.offset :][: each.size] == share_of(data)

    @invariant()
    def it_is_within_its_budget_and_its_ledger_is_true(self):
        budget, block = self.store.budget, files.block_bytes(self.root)
        taken = sum(in_blocks(path.stat().st_size, block) for path in self._packs())
        assert taken == budget.used.disk + budget.kept_bytes
        assert taken <= MAX_BYTES + self.excused

    @invariant()
    def no_pin_is_lost(self):
        for segment_id in self.pinned if self.is_mounted else ():
            assert self.store.wholes.reason(segment_id) is Reason.PINNED

    @invariant()
    def nothing_is_written_below_the_empty_mount_point(self):
        assert self.is_mounted or not os.listdir(self.mount)

    @invariant()
    def only_a_boot_can_add_hours_to_an_age(self):
        seconds = hints.ages(self.store.disk, ["surplus"])["surplus"]
        assert seconds < 600 + (self.boots - 1) * age.MOST_SECONDS_OFF

    def _start(self):
        self.boots += 1
        self.patch.setattr(age, "_BOOT", str(self.boots))
        self.store = store = Store(CacheFolder(self.mount / "cache"))
        self.space = Space(store, store.use_plan(AREA), share_of)
        with suppress(StorageError):
            store.claim(bytes(32), 0)
        store.settings.set(max_bytes=MAX_BYTES)
        store.refresh()
        store.check(newest_packs(store))
        store.budget.measure(-1)
        self._offer()
        # What replaces a pack is written before that goes, so a cut between the two leaves both.
        self.excused = max(0, store.budget.used.disk + store.budget.kept_bytes - MAX_BYTES)

    @contextmanager
    def _step(self, cut_after, may_fail=True):
        self.writes_left = cut_after
        try:
            with suppress(*[StorageError] * may_fail):
                yield
        except PowerCut:
            self.writes_left = None
            self.restart(zeroed=0)
        self.writes_left = None

    def _fallible(self, write, needs_space):
        def fallible(*arguments, **options):
            if self.writes_left == 0:
                raise PowerCut
            if self.writes_left:
                self.writes_left -= 1
            if needs_space and self.is_full:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(*arguments, **options)

        return fallible

    def _mount_point_of(self, folder):
        is_on_disk = self.is_mounted and Path(folder).is_relative_to(self.mount)
        return self.mount if is_on_disk else Path(self.root.anchor)

    def _offer(self):
        spare = prefixes_of(b"".join(segment.id for segment, _ in self.departed))
        self.space.offer(spare, np.empty(0, np.uint64))

    def _segment(self, size):
        self.edits += 1
        data = random.Random(self.edits).randbytes(size)
        return Segment(digest(data), size), data

    def _pick(self, numbers):
        return [self.library[number] for number in numbers]

    def _packs(self):
        return sorted(path for path in self.mount.rglob("*") if path.suffix in PACK_SUFFIXES)


Box.TestCase.settings = settings(
    derandomize=True, database=None, deadline=None, max_examples=60, stateful_step_count=40
)
TestBox = Box.TestCase
