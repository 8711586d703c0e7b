"""Following a server of release 1.1, which can only list the whole library again."""

import asyncio
import heapq
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from itertools import groupby
from operator import attrgetter

from cacheclient.cache.blobs import BlobsLost
from cacheclient.catalogue.browsing import CatalogueBrowser
from cacheclient.catalogue.by_blocks import BlockFollower
from cacheclient.catalogue.following import Follower, Question
from cacheclient.catalogue.stored import StoredCatalogue
from cacheclient.connection.connection import Connection, Handler
from codedcache.errors import ProtocolError
from codedcache.lists.catalogue import CatalogueItem, catalogue_leaves
from codedcache.lists.limits import MAX_CATALOGUE_NAMES, MAX_CATALOGUE_SEGMENTS
from codedcache.lists.tree import BlockTree
from codedcache.names import split_name
from codedcache.segments import ID_BYTES
from codedcache.wire import messages as m
from codedcache.wire.levels import Since

_WHOLE_LIBRARY = m.Find((b"",))
_QUESTIONS_AT_ONCE = 8
"""The server queues its answers, and they must stay far below what it allows a peer."""
_MOST_UNSENT = 1024
"""With this many questions waiting to be sent, further requests get only what the copy has."""
_COMPARED_ITEMS = 200
"""This many items of a listing are compared with the copy, which is one page of the gateway's."""
_REST_FACTOR = 4
"""Listing the library holds up the connection, so it takes at most a fifth of the time."""
_REMEMBERED_ANSWERS = 256
_NAME = attrgetter("name")


def follower_for(connection: Connection) -> type[Follower]:
    return BlockFollower if connection.welcome.level >= Since.LIST_BLOCKS else FindFollower


class FindFollower(Follower):
    """Puts each name and listing to the server, and lists the library if the copy disagrees.

    Such a server says when its segments change, but not when a file is renamed.
    """

    def __init__(
        self,
        connection: Connection,
        stored: StoredCatalogue,
        update_thread: Executor,
        on_change: Callable[[], None],
    ) -> None:
        super().__init__(connection, stored, update_thread, on_change)
        self._unsent: dict[m.Find | m.Browse, Question] = {}
        self._sent: deque[m.Find | m.Browse] = deque()
        self._pages: list[m.Found] = []  # Of the answer that is arriving.
        self._page_names = self._page_bytes = 0
        self._library: list[m.Found] = []  # The answer to the last _WHOLE_LIBRARY.
        # Each function says whether the copy disagrees with the answer to the question.
        self._to_compare: deque[tuple[Question, Callable[[], bool]]] = deque(maxlen=_MOST_UNSENT)
        self._compared: dict[m.Browse, int] = {}  # The hash of the last answer to each.
        self._is_stale = True
        self._is_listing = False

    @property
    def handlers(self) -> Mapping[type[m.Message], Handler]:
        return {m.Found: self._on_found, m.Listing: self._on_listing}

    def ask(self, subject: bytes | m.Browse) -> Question:
        if isinstance(subject, bytes):
            return self._ask(m.Find((subject,), exact=True))
        return self._ask(subject._replace(most=min(subject.most, _COMPARED_ITEMS)))

    def repair(self) -> None:
        if not self._is_stale and not self._is_listing:
            self._stored.count_repair()
            self.library_changed()

    def library_changed(self) -> None:
        self._is_stale = True
        self._has_work.set()

    async def run(self) -> None:
        self.ask(b".")  # No file has this name, so the answer is short, and times the link.
        while True:
            self._has_work.clear()
            waiting = []
            while self._to_compare:
                question, differs = self._to_compare.popleft()
                if await self._update(differs):
                    self._is_stale = True
                waiting.append(question)
            rest = await self._list_library() if self._is_stale else 0.0
            for question in waiting:
                question.finish()
            await asyncio.sleep(rest)
            await self._has_work.wait()

    async def _list_library(self) -> float:
        """Returns the seconds to rest."""
        started, self._is_stale, self._is_listing = time.monotonic(), False, True
        await self._ask(_WHOLE_LIBRARY).answered.wait()
        pages, self._library = self._library, []
        try:
            await self._update(partial(self._store, pages))
        except BlobsLost:
            self._stored.count_repair()
            self.library_changed()
        self._is_listing = False
        return _REST_FACTOR * max(0.0, time.monotonic() - started - self.round_trip)

    def _ask(self, message: m.Find | m.Browse) -> Question:
        if len(self._unsent) >= _MOST_UNSENT and message != _WHOLE_LIBRARY:
            return Question()
        question = self._unsent.setdefault(message, Question())
        self._send_more()
        return question

    def _send_more(self) -> None:
        while self._unsent and len(self._sent) < _QUESTIONS_AT_ONCE:
            self._sent.append(message := next(iter(self._unsent)))
            self._send(self._unsent.pop(message), message)

    def _on_listing(self, listing: m.Listing) -> None:
        question = self._take_answered(listing)
        if not isinstance(browse := self._sent.popleft(), m.Browse):
            raise ProtocolError("The server answered another question.")
        self._to_compare.append((question, partial(self._listing_differs, browse, listing)))
        self._has_work.set()
        self._send_more()

    def _on_found(self, page: m.Found) -> None:
        if not self._sent or not isinstance(find := self._sent[0], m.Find):
            raise ProtocolError("The server sent Found out of turn.")
        self._pages.append(page)
        self._page_names += 1 + len(page.files) + len(page.folders)
        self._page_bytes += sum(len(file.name) + len(file.ids) for file in page.files)
        self._page_bytes += sum(map(len, page.folders))
        if find.exact and len(self._pages) > 2:  # One file, and the end.
            raise ProtocolError("The server sent more than was asked for.")
        if (
            self._page_names > MAX_CATALOGUE_NAMES
            or self._page_bytes > ID_BYTES * MAX_CATALOGUE_SEGMENTS
        ):
            raise ProtocolError("The server's catalogue is past the limits of a library.")
        if page.more:
            self._pages[-1] = m.Found(page.files, (), True, (), page.folders)
            return
        pages, self._pages = self._pages, []
        self._page_names = self._page_bytes = 0
        self._sent.popleft()
        question = self._take_answered(page)
        if find.exact:
            question.item = _single_item(find.demands[0], pages, self.segment_bytes)
            self._to_compare.append((question, partial(self._item_differs, question.item)))
            self._has_work.set()
        else:
            self._library = pages
        question.finish()
        self._send_more()

    def _item_differs(self, item: CatalogueItem) -> bool:
        if item.settling or item.problem:  # The server says no more, so listing would not help.
            return False
        with suppress(BlobsLost):
            if version := self._stored.version:
                return version.look_up(item.name)._replace(empty_folder=False) != item
        return True

    def _listing_differs(self, browse: m.Browse, listing: m.Listing) -> bool:
        """An answer counts only once, as it can list files that a Find leaves out."""
        if self._compared.get(browse) == hash(listing):
            return False
        if len(self._compared) >= _REMEMBERED_ANSWERS:
            self._compared.clear()
        self._compared[browse] = hash(listing)
        if not (version := self._stored.version):
            return True
        with suppress(BlobsLost):
            ours = CatalogueBrowser(version).browse(browse.folder, "", 0, 0)
            files = version.files(item.name for item in listing.items if not item.folder)
            stamps = {(file.name, file.size, file.mtime_ns) for file in files.values()}
            return (
                (ours.exists, ours.files, ours.size)
                != (listing.exists, listing.files, listing.size)
                or (ours.total != listing.total and not browse.query)
                or not all(
                    version.has_folder(item.name) if item.folder else item[:3] in stamps
                    for item in listing.items
                )
            )
        return True

    def _store(self, pages: list[m.Found]) -> None:
        tree, blobs = BlockTree(catalogue_leaves(self._items(pages))), self._stored.blobs
        for name, block in tree.blocks.items():
            if blobs.get(name) is None:
                blobs[name] = block
        self._stored.update(tree.root, tree.leaves, set(tree.blocks), self.segment_bytes, True)

    def _items(self, pages: list[m.Found]) -> Iterator[CatalogueItem]:
        problems = {problem.name: problem for problem in pages[-1].problems}
        settling = set(pages[-1].settling)
        items = [CatalogueItem(file.name, file) for page in pages for file in page.files]
        items += (CatalogueItem(name, None, True) for page in pages for name in page.folders)
        items += map(CatalogueItem, settling | problems.keys())
        items.sort(key=_NAME)
        last_versions = self._last_versions(settling | problems.keys())
        for name, group in groupby(heapq.merge(items, last_versions, key=_NAME), _NAME):
            same = list(group)
            if name:
                split_name(name)
            file = next((item.file for item in same if item.file), None)
            if file:
                _check(file, self.segment_bytes)
            is_empty = any(item.empty_folder for item in same)
            yield CatalogueItem(name, file, is_empty, name in settling, problems.get(name))

    def _last_versions(self, unserved: set[bytes]) -> Iterator[CatalogueItem]:
        """The server leaves out the files that it can't serve just now, so the copy keeps them."""
        version = self._stored.version
        if unserved and version and version.segment_bytes == self.segment_bytes:
            with suppress(BlobsLost):
                for item in version.items():
                    name = item.name
                    while name and name not in unserved:
                        name = name.rpartition(b"/")[0]
                    if item.file and name in unserved:
                        yield item


def _single_item(name: bytes, pages: list[m.Found], segment_bytes: int) -> CatalogueItem:
    file = next((file for page in pages for file in page.files if file.name == name), None)
    if file:
        _check(file, segment_bytes)
        return CatalogueItem(name, file)
    settling = any(each.settling for each in pages[-1].unmatched)
    return CatalogueItem(name, None, False, settling, next(iter(pages[-1].problems), None))


def _check(file: m.File, segment_bytes: int) -> None:
    if len(file.ids) != ID_BYTES * -(-file.size // segment_bytes):
        raise ProtocolError("A file's size does not match its list of segments.")
