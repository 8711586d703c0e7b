"""The library as the event loop sees it: always current, ranked, and with its holders."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cachesrv.in_steps import with_rests
from cachesrv.library.catalogue import Catalogue
from cachesrv.library.folder import Library
from cachesrv.placement.holdings import Holdings
from cachesrv.placement.lineup import TitleOrder
from cachesrv.placement.ranked_list import RankedList
from cachesrv.placement.spans import TitleSpans
from cachesrv.placement.tiers import Tiers
from cachesrv.placement.versions import RecentVersions
from cachesrv.plays.database import Figures
from cachesrv.plays.record import PlayRecord
from codedcache.lists.catalogue import catalogue_leaves
from codedcache.lists.ranked import read_ranked
from codedcache.lists.tree import BlockTree
from codedcache.system.waiting import wait_until_set
from codedcache.units import format_size
from codedcache.wire.levels import Since
from codedcache.wire.messages import TCP_OVERHEAD

log = logging.getLogger(__name__)

T = TypeVar("T")

_SCAN_SECONDS = 0.5
_ASKED_SPACING, _IDLE_SPACING = 5, 33
"""Scans take at most a fifth of the time while clients ask, and 3% of it otherwise."""
_FEW_FILES = 2000
"""A library of this many files is scanned for every client that asks, which takes about 10 ms.
Going by the time of the last scan would hide a new file after one slow moment of the machine."""
_HASHING_SECONDS = 0.25
"""A comparison waits this long for files that its own scan has found, so that a `sync` straight
after a small copy includes them. At 1 GB/s that hashes a few hundred megabytes."""
_HUNG_SECONDS = 5
"""A network disk can block a scan for good. After this long, clients get the last catalogue."""
_QUICK_SECONDS = 0.02
"""A scan this short can come before every request of a viewer."""

_TITLES_NAMED = 10

_THREAD = ThreadPoolExecutor(1, "ranker")
"""The work on whole lists takes turns in one thread, so that its peaks of memory do not add up."""


class NeverPlayed(NamedTuple):
    """The titles that caches hold, whole or as shares, and that nobody has played."""

    titles: int
    size: int
    largest: list[tuple[bytes, int]]  # The names and sizes of a few.


class RankedLibrary:
    """Owns the current catalogue and ranked list, and their recent versions as trees of blocks.

    Its tasks `watch` and `hash_arrivals` keep them current, and the handlers of connections ask it
    for them. All work in proportion to the library is done in threads.
    """

    def __init__(
        self, library: Library, order: TitleOrder, tiers: Tiers, plays: PlayRecord
    ) -> None:
        self.plays = plays
        self.library = library
        self.order = order
        self.tiers = tiers
        self.has_many_watchers = False
        self.on_change: Callable[[], None] = lambda: None
        self.first_read: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        """Done once the files that were there at the start have been hashed."""
        self.ranked_versions, self.catalogue_versions = RecentVersions(), RecentVersions()
        self.pinned_titles: set[int] = set()  # Those that some box pins.
        self._never_played: tuple[object, NeverPlayed] | None = None  # With what it came from.
        self._numbers: Mapping[bytes, int] = {}  # Of the titles, by name.
        self._has_viewers = bool(tiers.line.viewers)
        self._order_changes = order.changes
        self._reflects_a_scan = False  # Until then, the catalogue is that of the stored index.
        self._has_unhashed = asyncio.Event()
        self._catalogue_replaced = asyncio.Event()
        self._scan: asyncio.Future[None] | None = None
        self._catalogue_tree: asyncio.Future[BlockTree] | None = None
        self._ranked_lock = asyncio.Lock()  # While it is held, positions keep their meaning.
        self.holdings = Holdings(self._rank(Catalogue({}, set(), library.segment_bytes), None))

    @property
    def catalogue(self) -> Catalogue:
        return self.holdings.ranked.catalogue

    async def fresh_catalogue(self, is_watcher: bool = False) -> Catalogue:
        """Scans the folder first, unless it is large and has only just been scanned.

        A watcher will be told of a change in any case, so a crowd of them adds no scans.
        """
        if is_watcher and self.has_many_watchers and self._reflects_a_scan:
            return self.catalogue
        is_small = len(self.library.catalogue.files) <= _FEW_FILES
        return await self._catalogue_after_scan(0 if is_small else _ASKED_SPACING)

    async def _catalogue_after_scan(self, spacing: float) -> Catalogue:
        """The scan is left out if scans would then take over 1/spacing of the time."""
        library = self.library
        for _ in range(2):  # A scan that is under way may have passed the change already.
            begun = bool(self._scan and not self._scan.done())
            stale = time.monotonic() - library.scanned_at >= spacing * library.scan_seconds
            if stale and not begun:
                self._scan = asyncio.ensure_future(asyncio.to_thread(library.scan))
            if (scan := self._scan) and (begun or stale):
                patience = _HUNG_SECONDS + 2 * library.scan_seconds
                if (await asyncio.wait([scan], timeout=patience))[1]:
                    break
                scan.result()
            if not begun:
                break
        if library.catalogue.settling:
            self._has_unhashed.set()
        scanned = library.scan_seconds > 0
        await self.follow()
        self._reflects_a_scan |= scanned
        return self.catalogue

    async def catalogue_for_viewer(self) -> Catalogue:
        """A viewer waits for a scan only if scans are quick, or if it is the first."""
        quick = self.library.scan_seconds < _QUICK_SECONDS
        return (
            await self.fresh_catalogue(is_watcher=True)
            if quick or not self._reflects_a_scan
            else self.catalogue
        )

    async def catalogue_tree(self) -> BlockTree:
        """The current catalogue in blocks, which are cut when the first client asks for them."""
        if not self._catalogue_tree:
            self._catalogue_tree = asyncio.create_task(self._cut(self.catalogue))
        return await asyncio.shield(self._catalogue_tree)

    def next_catalogue(self) -> asyncio.Event:
        """An event that is set when the current catalogue has been replaced."""
        return self._catalogue_replaced

    def title_number(self, name: bytes) -> int | None:
        """For the name of a title or of any of its files."""
        return self._numbers.get(self.catalogue.titles.name_of(name))

    def title_of_segment(self, segment_id: bytes) -> int | None:
        location = self.catalogue.locations.get(segment_id)
        return self.title_number(location.name) if location else None

    def most_played(self) -> list[tuple[bytes, float]]:
        """The titles of the library with the highest recent counts, from the highest down."""
        known = self.plays.titles.known
        named = ((known[x].name, x, count) for x, count in self.plays.most_played() if x in known)
        return [(name, count) for name, x, count in named if self._numbers.get(name) == x]

    def match_pins(self, patterns: Sequence[bytes], held: Set[bytes]) -> set[bytes]:
        """Returns those that match nothing, and sets `pinned_titles` from `held`. It blocks."""
        catalogue, numbers = self.catalogue, self._numbers
        found = dict(zip(patterns, catalogue.select_each(patterns), strict=True))
        titles = catalogue.titles.names_of(name for pattern in held for name in found[pattern])
        self.pinned_titles = {numbers[name] for name in titles if name in numbers}
        return {pattern for pattern, names in found.items() if not names}

    def never_played(self) -> NeverPlayed:
        ranked, played, known = (
            self.holdings.ranked,
            self.plays.ever_played,
            self.plays.titles.known,
        )
        inputs = self._spans, ranked.prefix_bytes, self.pinned_titles, len(played)
        if not self._never_played or self._never_played[0] != inputs:
            # Equal segments count once in a prefix, and each time in the titles' sizes.
            is_all = ranked.prefix_length == len(ranked)
            prefix_bytes = ranked.catalogue.size if is_all else ranked.prefix_bytes
            titles, sizes = self._spans.unplayed(prefix_bytes, self.pinned_titles, played)
            pairs = zip(
                titles[:_TITLES_NAMED].tolist(), sizes[:_TITLES_NAMED].tolist(), strict=True
            )
            largest = [(known[title].name, size) for title, size in pairs if title in known]
            self._never_played = inputs, NeverPlayed(len(titles), int(sizes.sum()), largest)
        return self._never_played[1]

    def figures(self, client: int, title: int, plays: int, played_bytes: int) -> Figures:
        """For the record, with what that site would have fetched with the top titles whole."""
        ranked = self.holdings.list_of(client)
        disk = int(ranked.share * ranked.prefix_bytes) if ranked.budget is None else ranked.budget
        lacking, size = self._spans.beyond(title, disk)
        rival = min(lacking, played_bytes * lacking // size) if size else 0
        with_headers = (round(TCP_OVERHEAD * each) for each in (rival, lacking))
        return Figures(plays, played_bytes, 0, *with_headers)

    async def in_turn(self, work: Callable[[Catalogue], T]) -> T:
        """Runs work that changes the order of the titles, in the thread that owns it."""
        return await _in_thread(lambda: work(self.catalogue))

    async def follow(self, review: bool = False) -> None:
        """Ranks the library anew if its catalogue or the order of its titles has changed.

        With `review` it always does, and the line between the tiers may move.
        """
        async with self._ranked_lock:
            before, catalogue = self.holdings.ranked, self.library.catalogue
            order_changes = self.order.changes
            if (
                catalogue is before.catalogue
                and self._order_changes == order_changes
                and not review
            ):
                return
            ranked = await _in_thread(lambda: self._rank(catalogue, before.tree, review))
            await self.holdings.follow(ranked)
            self._order_changes = order_changes
        self.ranked_versions.add(ranked.version, ranked.tree)
        if catalogue is not before.catalogue:
            self._catalogue_replaced.set()
            self._catalogue_replaced, self._catalogue_tree = asyncio.Event(), None
        if before.prefix_length == len(before) and (notice := self.cap_notice()):
            log.info("%s", notice)
        same_problems = before.catalogue.problems.keys() == catalogue.problems.keys()
        if ranked.version != before.version or not same_problems:
            self.on_change()

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(_SCAN_SECONDS)
            # A review takes the titles that the catalogue lacks for gone, so it must be whole.
            now = self.plays.clock.now().seconds
            if self.first_read.done() and self.order.is_review_due(now):
                await self.in_turn(partial(self.order.review, now=now))
                await self.follow(review=self._has_viewers)
            await self._catalogue_after_scan(_IDLE_SPACING)

    async def hash_arrivals(self) -> None:
        await asyncio.shield(self.first_read)
        while True:
            await self._has_unhashed.wait()
            self._has_unhashed.clear()
            await asyncio.to_thread(self.library.hash_settled)
            await self.follow()

    async def compare(
        self, client: int, digest: bytes, level: int, is_watcher: bool = False
    ) -> tuple[RankedList, bool]:
        """The current list, and whether the digest shows that the client holds just its prefix.

        A client of level 0 frees all that lies beyond the prefix. One of level 2 holds the top of
        the list whole, which a digest does not show.
        """
        await self.fresh_catalogue(is_watcher)
        deadline = time.monotonic() + _HASHING_SECONDS
        while self.catalogue.settling and (seconds_left := deadline - time.monotonic()) > 0:
            await wait_until_set(self.next_catalogue(), seconds_left)
        async with self._ranked_lock:
            holdings, ranked = self.holdings, self.holdings.list_of(client)
            shares_only, length = level < Since.WHOLE_SEGMENTS, ranked.prefix_length
            holdings.set_shares_only(client, shares_only)
            same = digest == ranked.prefix_digest and (shares_only or not ranked.whole_length)
            if same or level < Since.LONG_LIST:
                holdings.set_range(client, length, np.zeros(len(ranked) - length, np.bool_))
                holdings.set_quota(client, -1)
            if same:
                holdings.set_range(client, 0, np.ones(length, np.bool_))
            await asyncio.sleep(0)  # A whole room may be waiting for the lock.
        return ranked, same

    async def set_held(
        self, client: int, tree: BlockTree, start: int, held: NDArray[np.bool_], whole: bool = False
    ) -> None:
        """Takes a client's word on a range of positions in that version of the ranked list."""
        async with self._ranked_lock:
            ranked = self.holdings.ranked
            if tree.root != ranked.tree.root:
                moved = self.holdings.as_array(client, whole)
                leaves = (tree.blocks[name] for name in tree.leaves)

                def move() -> None:
                    records = read_ranked(leaves, ranked.catalogue.segment_bytes)
                    positions = ranked.positions(records["id"][start : start + len(held)].tobytes())
                    moved[positions[positions >= 0]] = held[positions >= 0]

                await _in_thread(move)
                start, held = 0, moved
            self.holdings.set_range(client, start, held, whole)
            await asyncio.sleep(0)  # A whole room may be waiting for the lock.

    def cap_notice(self) -> str:
        """A warning of what the budget leaves out. With --viewers, an uncached tail is meant."""
        ranked, tiers = self.holdings.ranked, self.tiers.sizes
        if tiers and tiers.left_out_bytes:
            return (
                f"The files of --whole exceed the caches of {format_size(ranked.budget or 0)} by "
                f"{format_size(tiers.left_out_bytes)}, so part of them and all else go uncached."
            )
        beyond = ranked.catalogue.distinct_bytes - ranked.prefix_bytes
        if not beyond or self._has_viewers:
            return ""
        return (
            f"The caches of {format_size(ranked.budget or 0)} are full, so the lowest-ranked "
            f"{format_size(beyond)} of the library goes uncached."
        )

    def _rank(
        self, catalogue: Catalogue, earlier: BlockTree | None, review: bool = False
    ) -> RankedList:
        lineup = self.order.line_up(catalogue)
        self._numbers, self._spans = lineup.numbers, TitleSpans(lineup, catalogue)
        return self.tiers.rank(catalogue, lineup, self.plays, review, earlier)

    async def _cut(self, catalogue: Catalogue) -> BlockTree:
        earlier = self.catalogue_versions.latest
        leaves = with_rests(catalogue_leaves(catalogue.items()))
        tree = await _in_thread(lambda: BlockTree(leaves, earlier))
        self.catalogue_versions.add(tree.root, tree)
        return tree


async def _in_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, work)
