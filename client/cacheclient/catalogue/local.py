"""The catalogue as the gateway sees it: as new as the link allows, and there when it is down."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from math import inf
from typing import NamedTuple, TypeVar

from cacheclient.cache.blobs import BlobsLost
from cacheclient.cache.disk import Disk
from cacheclient.cache.store import Store
from cacheclient.catalogue.browsing import CatalogueBrowser
from cacheclient.catalogue.following import Follower, Question
from cacheclient.catalogue.stored import StoredCatalogue
from cacheclient.catalogue.titles import KEPT_TITLES, Selection, TitleFiles, TitleFinder
from cacheclient.catalogue.version import CatalogueVersion
from cacheclient.connection.connection import Connection, Retry
from codedcache.errors import CodedCacheError, DiskError
from codedcache.lists.catalogue import CatalogueItem
from codedcache.names import as_text
from codedcache.system.waiting import wait_until_set
from codedcache.titles.find import Titles
from codedcache.titles.patterns import FollowedPatterns
from codedcache.wire.messages import Browse, File, Listing

T = TypeVar("T")

_KNOWN_SECONDS = 0.12
"""The longest wait for the server about something that the copy has. It leaves time to answer
within 0.15 s."""
_SHORT_ROUND_TRIP = 0.1
"""Over a round trip of more seconds the answer would be too late, so a known name never waits."""
_FADED_SECONDS = 1.0
"""A known name does not wait for the server once a question has been open for this long."""
_UNKNOWN_SECONDS = 2.0
"""The longest wait about a name that the copy lacks. It allows two round trips by satellite."""
_RECONNECT_SECONDS = 0.4
"""An unknown name waits this long for a connection, which is enough for a server close by."""
_TITLE_SECONDS, _RECENT_TITLE_SECONDS = 3.0, 0.1
"""After a change, finding the titles among 500,000 pieces under one manifest takes 2 s. A reader
waits this long for that, and less if the title is known as it was before."""
_IDLE_QUESTION_SECONDS = 1.0
"""Questions that nobody waits for are this far apart. They cause a scan, and time the link."""


class Unavailable(CodedCacheError):
    """The server or its library can't be reached just now. The message gives the cause."""

    def __init__(
        self, cause: str, last_version: File | None = None, is_settling: bool = False
    ) -> None:
        super().__init__(cause)
        self.is_settling = is_settling
        """The server is still writing or hashing the file."""
        self.last_version = last_version
        """The file as it was before its rewrite began, or before the server lost sight of it."""


async def from_disk(disk: Disk, call: Future[T]) -> T:
    """A disk that has hung gives the reader an error, and does not hang it too."""
    try:
        return await disk.wait_for(call)
    except DiskError as error:
        raise Unavailable(str(error)) from None


class _Failure(NamedTuple):
    """Posted to the connection's own channel, so that `step` raises the error."""

    error: BaseException

    def raise_error(self) -> None:
        raise self.error


class LocalCatalogue:
    """Owns the box's copy of the catalogue, and decides how long a request waits for the server.

    The gateway calls it on the event loop. Every method that answers may raise Unavailable.
    Updates, names, titles and listings each have a thread, so that a search never holds up a film.
    """

    def __init__(
        self, store: Store, fingerprint: bytes, retry: Retry, on_change: Callable[[], None]
    ) -> None:
        """`on_change` is called on the event loop once a new version can be read."""
        self.segment_bytes = 0
        """The size of a full segment in the files that were last returned."""
        self._store, self._fingerprint = store, fingerprint
        self._retry = retry
        self._on_change = on_change
        self._update_thread = ThreadPoolExecutor(1, "catalogue-updates")
        self._name_thread = ThreadPoolExecutor(1, "catalogue-names")
        self._listing_thread = ThreadPoolExecutor(1, "catalogue-listings")
        self._title_thread = ThreadPoolExecutor(1, "catalogue-titles")
        self._finder: TitleFinder | None = None
        self._recent_titles: deque[TitleFiles] = deque(maxlen=KEPT_TITLES)
        self._stored: StoredCatalogue | None = None
        self._browser: CatalogueBrowser | None = None
        self._follower: Follower | None = None
        self._connected = asyncio.Event()
        self._is_following_disk = False

    @asynccontextmanager
    async def following(self, connection: Connection, kind: type[Follower]) -> AsyncIterator[None]:
        """Follows the server while the caller drives `connection.step`, which raises any error."""
        try:
            stored = await self._open()
        except Unavailable as error:
            raise DiskError(str(error)) from None
        follower = kind(connection, stored, self._update_thread, self._on_change)
        handlers = {**follower.handlers, _Failure: _Failure.raise_error}

        async def run() -> None:
            try:
                await follower.run()
            except Exception as error:
                connection.channel.post(_Failure(error))

        connection.register(handlers)
        task = asyncio.create_task(run())
        self._follower = follower
        self._connected.set()
        try:
            yield
        finally:
            self._follower = None
            self._connected.clear()
            connection.unregister(handlers)
            task.cancel()

    @property
    def earlier_editions(self) -> Mapping[bytes, File]:
        """The files that were stored whole, and whose new versions are not yet."""
        return self._stored.editions.files if self._stored else {}

    def follow_disk(self) -> None:
        """Has the copy leave a disk that is away, or go back to one that works again."""
        if (stored := self._stored) and not self._is_following_disk:
            before, self._is_following_disk = stored.version, True

            def finish(_: object) -> None:
                self._is_following_disk = False
                if stored.version is not before:
                    self._on_change()

            loop = asyncio.get_running_loop()
            loop.run_in_executor(self._update_thread, stored.follow_disk).add_done_callback(finish)

    def library_changed(self) -> None:
        """For a `Changed` on the watcher's connection. Only a 1.1 server makes that necessary."""
        if self._follower:
            self._follower.library_changed()

    async def file(self, name: bytes) -> File | None:
        """The current version of the file with exactly this name."""

        def look_up(version: CatalogueVersion) -> tuple[CatalogueItem, bool]:
            item = version.look_up(name)
            return item, bool(item.file) or version.has_folder(name)

        item, question = await self._current(name, self._name_thread, look_up)
        if question and (told := question.item):
            is_served = not (told.settling or told.problem)
            item = told if is_served else told._replace(file=item.file)
            if told.file and self._follower:
                self.segment_bytes = self._follower.segment_bytes
        if item.problem:
            raise Unavailable(item.problem.describe(), item.file)
        if item.settling:
            cause = f"The server is still writing or hashing '{as_text(name)}'."
            raise Unavailable(cause, item.file, is_settling=True)
        return item.file

    async def browse(self, folder: bytes, query: str, start: int, most: int) -> Listing:
        """Up to `most` items in people's order, and never over MAX_LIST."""

        def browse(version: CatalogueVersion) -> tuple[Listing, bool]:
            if not self._browser or self._browser.version is not version:
                self._browser = CatalogueBrowser(version)
            listing = self._browser.browse(folder, query, start, most)
            return listing, listing.exists

        subject = Browse(folder, query, start, most)
        return (await self._current(subject, self._listing_thread, browse))[0]

    async def files(self, names: Iterable[bytes]) -> dict[bytes, File]:
        """Their last known versions. Like the next four, it does not ask the server."""
        wanted = list(names)
        return await self._read(self._listing_thread, lambda version: version.files(wanted))

    async def titles_around(self, name: bytes) -> Titles:
        return await self._read(self._title_thread, lambda v: self._finder_for(v).around(name))

    async def title_of(self, file: File) -> TitleFiles:
        """It never fails, since a file can be served without its title."""
        recent = next((x for x in self._recent_titles if x.files.get(file.name) == file), None)
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_RECENT_TITLE_SECONDS if recent else _TITLE_SECONDS):
                found = await self._read(
                    self._title_thread, lambda v: self._finder_for(v).title_of(file)
                )
            if found is not recent and len(found.files) > 1:
                self._recent_titles.appendleft(found)
            return found
        return recent or TitleFiles.lone(file)

    async def select(
        self, patterns: Sequence[bytes], followed: FollowedPatterns
    ) -> list[Selection]:
        """For each name, folder or pattern, the files of the titles that it means."""
        return await self._read(
            self._listing_thread, lambda version: TitleFinder(version).select(patterns, followed)
        )

    async def count_files(self, folder: bytes, counts: Callable[[File], bool]) -> Counter[bytes]:
        """For each subfolder, how many of the files in it count. It reads them all."""
        return await self._read(self._listing_thread, lambda v: v.count_files(folder, counts))

    async def close(self) -> None:
        def finish() -> None:
            if self._stored:  # This comes first, since it cuts a long update short.
                self._stored.blobs.database.close()
            for thread in (
                self._update_thread,
                self._name_thread,
                self._title_thread,
                self._listing_thread,
            ):
                thread.shutdown()
            if self._stored:  # It may have been opened meanwhile.
                self._stored.blobs.database.close()

        await asyncio.to_thread(finish)

    def _finder_for(self, version: CatalogueVersion) -> TitleFinder:
        if not self._finder or self._finder.version is not version:
            self._finder = TitleFinder(version)
        return self._finder

    async def _open(self) -> StoredCatalogue:
        def open_once() -> StoredCatalogue:
            self._stored = self._stored or StoredCatalogue(self._store, self._fingerprint)
            return self._stored

        if self._stored:
            return self._stored
        return await from_disk(self._store.disk, self._update_thread.submit(open_once))

    async def _current(
        self,
        subject: bytes | Browse,
        thread: Executor,
        read: Callable[[CatalogueVersion], tuple[T, bool]],
    ) -> tuple[T, Question | None]:
        """Reads, checks with the server, and reads again if the copy has changed meanwhile.

        `read` also returns whether the copy knows the subject.
        """
        stored, deadline = await self._open(), time.monotonic() + _UNKNOWN_SECONDS
        version, first = stored.version, None
        with suppress(Unavailable):
            first = await self._read(thread, read)
        if first and first[1]:
            question = await self._check_known(subject, deadline)
        else:
            question = await self._check_unknown(subject, deadline, has_copy=bool(version))
        if first and version and stored.version is version:
            (answer, is_known), self.segment_bytes = first, version.segment_bytes
        else:
            answer, is_known = await self._read(thread, read)
        is_behind = question and question.answered.is_set() and not question.applied.is_set()
        if is_behind and not is_known:
            raise Unavailable("The library has changed, and its catalogue is still on its way.")
        return answer, question

    async def _check_known(self, subject: bytes | Browse, deadline: float) -> Question | None:
        if not (follower := self._follower):
            self._retry.hurry()
            return None
        # Before the first answer nothing says that the round trip is long.
        is_far = _SHORT_ROUND_TRIP < follower.round_trip < inf
        if is_far or follower.unanswered_seconds > _FADED_SECONDS:
            if time.monotonic() - follower.asked_at > _IDLE_QUESTION_SECONDS:
                follower.ask(subject)
            return None
        question = follower.ask(subject)
        if await wait_until_set(question.answered, _KNOWN_SECONDS):
            await wait_until_set(question.applied, deadline - time.monotonic())
        return question

    async def _check_unknown(
        self, subject: bytes | Browse, deadline: float, has_copy: bool
    ) -> Question | None:
        if not self._follower:
            self._retry.hurry()
            await wait_until_set(
                self._connected, _RECONNECT_SECONDS if has_copy else _UNKNOWN_SECONDS
            )
        if not (follower := self._follower):
            return None
        question = follower.ask(subject)
        # The wait of earlier questions counts, so that on a faded link only the first is slow.
        patience = min(deadline - time.monotonic(), _UNKNOWN_SECONDS - follower.unanswered_seconds)
        if await wait_until_set(question.answered, patience):
            await wait_until_set(question.applied, deadline - time.monotonic())
            if not has_copy:
                await wait_until_set(follower.has_stored, deadline - time.monotonic())
        return question

    async def _read(self, thread: Executor, read: Callable[[CatalogueVersion], T]) -> T:
        stored = await self._open()
        while version := stored.version:
            try:
                answer = await from_disk(self._store.disk, thread.submit(read, version))
            except BlobsLost:
                if stored.version is not version:  # An update deleted what was being read.
                    continue
                if self._follower:
                    self._follower.repair()
                cause = "It is being fetched again." if self._follower else self._retry.cause
                what = self._store.disk.cause or "This machine's catalogue is damaged."
                raise Unavailable(f"{what} {cause}") from None
            self.segment_bytes = version.segment_bytes
            return answer
        if self._follower:
            raise Unavailable("The library's catalogue is still on its way from the server.")
        lack = "This machine has no catalogue of what it holds." if self._store.cached_bytes else ""
        raise Unavailable(f"{self._store.disk.cause or lack} {self._retry.cause}".strip())
